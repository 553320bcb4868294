"""What the methods share: running chains, weighting draws and labelling results."""
