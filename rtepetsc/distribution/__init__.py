"""Which rank holds which cells and readings, and how they move between the ranks."""
