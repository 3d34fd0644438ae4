"""How far to trust an image, from the image and its data alone."""
