"""The PyMC models that define the posterior, and their distributions."""
