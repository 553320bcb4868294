"""Models and posteriors, as text and tables."""
