"""From a described system to a PyMC model."""
