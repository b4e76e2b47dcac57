"""Check a frame's data against its stated tile, levels and size."""
