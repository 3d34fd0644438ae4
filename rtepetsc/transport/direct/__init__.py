"""Light that does not scatter."""
