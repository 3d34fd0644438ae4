"""From what an instrument recorded to rays with values and weights."""
