"""Linear algebra, random variates and numba's machinery. Nothing here knows of systems."""
