"""The forward problem: radiance from the medium, plane by plane."""
