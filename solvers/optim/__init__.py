"""What iterative solvers are built from: schemes, priors and data steps."""
