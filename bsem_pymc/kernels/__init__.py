"""Densities and conditional draws, on NumPy and numba alone."""
