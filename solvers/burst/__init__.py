"""Several frames of one view, merged into one picture."""
