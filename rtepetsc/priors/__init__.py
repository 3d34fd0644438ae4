"""The priors of the fit, listed in `parts`."""
