"""Problems in the form of a study. A new one is one subclass of `Problem`."""
