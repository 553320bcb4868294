"""What follows from a posterior: summaries, dynamics, forecasts, evidence and plots."""
