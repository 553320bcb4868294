"""A specification, laid out as the arrays that kernels read."""
