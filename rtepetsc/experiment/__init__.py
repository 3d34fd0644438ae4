"""The experiment: prism, sources, medium and noise. Plain array code, with no MPI and no files."""
