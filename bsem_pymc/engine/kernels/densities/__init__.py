"""The log posterior and its parts."""
