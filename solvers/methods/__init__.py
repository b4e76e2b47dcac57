"""The solvers behind `restore`'s methods."""
