"""Case files, and the meshes, images and arrays that they name."""
