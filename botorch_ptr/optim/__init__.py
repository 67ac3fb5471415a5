"""Choose the next runs."""
