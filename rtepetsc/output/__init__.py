"""VTK files, pictures and the summary."""
