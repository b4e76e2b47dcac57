"""Measuring: scores of methods, cameras side by side, timings, and traces."""
