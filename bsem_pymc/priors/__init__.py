"""The priors that users state, the defaults for the rest, and whether the result is proper."""
