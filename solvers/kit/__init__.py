"""The pieces that iterative solvers are built from."""
