"""Drivers that run the samplers and assemble their results."""
