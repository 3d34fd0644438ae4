"""Compiled kernels, SIMD lanes, factors and eigenvalues: numerical tools that know nothing of light."""
