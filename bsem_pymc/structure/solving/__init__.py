"""A system solved for its endogenous variables: at once, and through time."""
