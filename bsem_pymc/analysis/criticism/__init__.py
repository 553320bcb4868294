"""Whether a model and its prior suit the data."""
