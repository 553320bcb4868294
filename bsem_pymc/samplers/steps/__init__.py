"""The same samplers as PyMC step methods. Importing any of them imports PyMC."""
