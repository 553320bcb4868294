"""The generative form: priors, and then data that they could have produced."""
