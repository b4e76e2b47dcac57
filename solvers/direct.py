"""`direct`: one exact solve."""

from torch import Tensor

from solvers.problem import Problem, Solver
from solvers.spectra import PowerLaws


class Direct(Solver):
    """The exact solve under a learnable band-correlated prior, weighed against the camera's noise."""

    margin = 8

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.bands, self.spectrum = bands, PowerLaws(bands)

    def estimate(self, problem: Problem) -> Tensor:
        """The solution of a problem that is already padded."""
        return self.spectrum.solve(problem, free_mean=True)(problem.raw)

    def forward(self, problem: Problem) -> Tensor:
        problem = problem.padded(self.margin, offset=(0, 0))
        return problem.crop(self.estimate(problem))
