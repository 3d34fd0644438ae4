"""The forward problem: operators from an image to the readings of a view, and their preconditioners."""
