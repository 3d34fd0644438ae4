"""Case files, data files and the fields that they name."""
