"""One folder for each feature of a model. `base.py` has their interface."""
