"""The default priors, for what the user leaves open."""
