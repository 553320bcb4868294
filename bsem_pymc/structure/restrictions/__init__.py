"""Restrictions and derived quantities, from text to relations between coefficients."""
