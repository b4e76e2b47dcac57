"""What is done to a frame before and after any solver: defects, readout faults, several gains, and grain."""
