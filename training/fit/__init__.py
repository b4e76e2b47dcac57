"""The optimisation loop that training and design share, with its optimisers, checkpoints and batches."""
