"""VTK files, pictures and the summary."""

SERIES = ("iterates", "radiance")
"""What a solve can write frame by frame."""
