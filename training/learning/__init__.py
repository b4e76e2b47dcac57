"""Train a solver's weights."""
