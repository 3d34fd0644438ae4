"""VTK files, pictures and the summary."""

SERIES = ("iterates", "radiance")
"""What a solve can write frame by frame."""
EXPORTS = {"tiff": "result.tif", "nifti": "result.nii", "stl": "surfaces.stl", "surfaces": "surfaces.vtu"}
"""The further formats that a result can be saved in, and their files. A result with shapes always has the last."""
MESHES = "stl", "surfaces"
