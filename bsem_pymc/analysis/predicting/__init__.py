"""Forecasts, predictions and simulated data."""
