"""Fuse a colour camera's frame with a mono camera's."""
