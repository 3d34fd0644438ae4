"""The transport models: one file each, listed in `parts`."""
