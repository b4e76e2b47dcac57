"""Restore an image with the help of another view of the same scene, in another band or light."""
