"""Image processing that is not part of the camera model."""
