"""Compiled densities and moves. `arrays` has their notation."""
