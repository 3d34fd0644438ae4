"""Factors, lanes and slabs: numerical tools that know nothing of light."""
