"""Estimate a sensor's properties from a raw frame."""
