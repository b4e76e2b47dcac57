"""Fast paths for the solve, the networks and developing: C on a CPU, and Triton on a GPU."""
