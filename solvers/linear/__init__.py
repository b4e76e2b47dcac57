"""The exact solve, and the problem that solvers are given."""
