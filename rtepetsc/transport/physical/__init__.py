"""Light that scatters into all directions."""
