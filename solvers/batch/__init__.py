"""Restore many files: read, solve and write overlap, and a killed run resumes."""

from solvers.batch.run import Batch, Options

__all__ = ["Batch", "Options"]
