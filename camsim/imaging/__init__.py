"""Work on images that is no part of a camera."""
