"""Multipliers, impulse responses and decompositions."""
