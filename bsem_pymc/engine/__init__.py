"""A system's posterior as arrays, and the compiled code that evaluates it and moves in it."""
