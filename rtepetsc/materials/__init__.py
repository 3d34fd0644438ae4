"""The fit of shapes: mu_a as sharp bodies of a few materials, each bounded by a level set."""
