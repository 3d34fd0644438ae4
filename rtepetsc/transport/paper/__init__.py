"""Light that scatters among the directions of a line of sources, swept on the planes of a fan."""
