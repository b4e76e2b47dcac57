"""The exact solve's Gaussian posterior: each pixel's standard deviation, and samples."""

from functools import cached_property

import torch
from torch import Tensor

from camsim.model.linear import LinearModel, repeat_tile
from solvers.linear.exact import ExactSolve
from solvers.linear.operator import sampled
from solvers.linear.system import Block, Spectrum, System


class PosteriorSolve(ExactSolve):
    """`ExactSolve`, with the rest of the Gaussian posterior whose mean it gives. It takes the same arguments.

    The posterior's covariance, S - S F^H (F S F^H + noise)^-1 F S, does not depend on the frame. So it repeats with
    the tile, and is as large on a flat wall as on an edge.
    """

    def __init__(
        self,
        model: LinearModel,
        size: tuple[int, int],
        spectrum: Spectrum,
        noise: Tensor | float,
        free_mean: bool = False,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__(model, size, spectrum, noise, free_mean, dtype)
        self._system, self._free_mean = System(model, size, spectrum, noise), free_mean

    @cached_property
    def std(self) -> Tensor:
        """(1, B, H, W): each value's standard deviation."""
        system = self._system
        total = torch.stack([self._variance_in(block) for block in system.blocks()]).sum(0)
        variance = total.T.unflatten(1, self.model.period) * system.sites / (self.size[0] * self.size[1])
        return repeat_tile(variance.clamp_min(1e-30).sqrt().to(self.dtype).to(self._gain.device), self.size)[None]

    def _variance_in(self, block: Block) -> Tensor:
        """(site, band): the error's power, summed over these frequencies of the grid of tiles."""
        system = self._system
        eye = torch.eye(system.sites, dtype=block.inverse.dtype, device=block.inverse.device)[..., None, None]
        # The covariance of each site's bands with the raw frame's sites, and the solve's gain between the two.
        cross, gain = (
            torch.einsum("sa,abqyx->sbqyx", system.dft, system.wiener(block, right))
            for right in (eye.expand_as(block.inverse), block.inverse)
        )
        prior = block.power.diagonal(0, 1, 2).mean(0).permute(2, 0, 1)
        total = ((prior - (gain * cross.conj()).sum(2)).real * system.multiplicity()).sum((2, 3))
        if not self._free_mean or block.rows.start > 0:
            return total
        # Without a prior, the means are as uncertain as least squares leaves them.
        responses = system.flat_responses().to(gain.dtype)
        bands = torch.eye(responses.shape[1], dtype=gain.dtype, device=gain.device)
        missed, normal = bands - gain[..., 0, 0] @ responses, responses.T @ block.inverse[..., 0, 0] @ responses
        spread = torch.linalg.inv_ex(normal + 1e-13 * normal.trace() * bands).inverse
        return total + (missed @ spread * missed.conj()).sum(2).real

    def sample(self, raw: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One draw from each frame's posterior: (N, 1, H, W) -> (N, B, H, W).

        A scene is drawn from the prior and its capture simulated. The solve's error on it is a sample of the error.
        """
        system, source = self._system, raw.device if generator is None else generator.device

        def white(channels: int) -> Tensor:
            values = torch.randn(len(raw), channels, *self.size, generator=generator, device=source, dtype=self.dtype)
            return values.to(raw.device)

        def shaped(root: Tensor) -> Tensor:
            return torch.einsum("yxbc,ncyx->nbyx", root, torch.fft.fft2(white(self.model.bands)))

        root, blur, aliases = self._roots
        spectrum = shaped(root)
        scene = torch.fft.ifft2(spectrum).real
        light = torch.fft.ifft2(spectrum * blur if aliases is None else spectrum * blur + shaped(aliases)).real
        sigma = repeat_tile(system.noise.sqrt().view(self.model.period).to(self.dtype).to(raw.device), self.size)
        return scene + self(raw - sampled(self.model, light) - sigma * white(1))

    @cached_property
    def _roots(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The prior's square root by frequency, the blur, and the root of what aliases from past the Nyquist limit."""
        power, _, blurred = self._system.whole_spectra()
        blur = self.model.transfer(*(torch.fft.fftfreq(n, dtype=torch.float64, device=power.device) for n in self.size))

        def placed(values: Tensor) -> Tensor:
            return values.to(self._gain.dtype).to(self._gain.device)

        def root(spectra: Tensor) -> Tensor:
            matrices = spectra.permute(2, 3, 0, 1)
            # The ridge lets bands be fully correlated, or have no power at all.
            ridge = 1e-12 * power.diagonal().real.sum(2) + 1e-60
            eye = torch.eye(len(power), dtype=torch.float64, device=power.device)
            return placed(torch.linalg.cholesky_ex(matrices + ridge[..., None, None] * eye).L)

        aliased = self.model.transfer.oversample > 1
        return root(power), placed(blur), root(blurred - blur[:, None] * power * blur.conj()) if aliased else None
