"""Identify the shocks of a reduced form, draw by draw.

The errors are ``u = Σₖ impactₖ εₖ``, with shocks ε that are uncorrelated and have unit variance.
If ``root root' = Σ``, each impact is ``root q`` for orthonormal vectors q. The data say nothing
about q, so a scheme chooses it.
"""
