"""`camsim calibrate ...`. Each writes a new camera file, and beside it a figure and the fit's scores."""
