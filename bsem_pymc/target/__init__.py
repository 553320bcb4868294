"""A structure in the form that the kernels read, with a normal approximation to its posterior."""
