"""Cameras side by side, in physical units: test targets, their figures, and the report."""
