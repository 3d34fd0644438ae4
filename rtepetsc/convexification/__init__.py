"""The mathematics of convexification. Plain array code for any dimension, with no MPI and no files."""
