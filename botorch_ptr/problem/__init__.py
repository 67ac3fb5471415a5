"""A problem in the user's own names and units. Nothing here needs a model."""
