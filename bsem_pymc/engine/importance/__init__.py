"""Importance functions and weighted draws, for any density."""
