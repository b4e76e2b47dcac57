"""The loop under training and design, with its optimisers, checkpoints and batches."""
