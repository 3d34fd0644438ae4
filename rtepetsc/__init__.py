"""Transport tomography by convexification."""
