"""The forward model's stages, and the camera file that describes them."""
