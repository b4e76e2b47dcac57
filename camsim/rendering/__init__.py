"""Restored bands as pictures to look at."""
