"""The solve as a convolution: the same estimate, made from the raw pixels within a window."""

import math

import torch
from torch import Tensor

from camsim.model.linear import LinearModel
from camsim.transforms import is_readable
from solvers.core.exact import expected_error
from solvers.core.polyphase import Polyphase, block_for
from solvers.core.sensor import PeriodicSensor
from solvers.core.system import Spectrum, System

#: The reaches that are tried, in pixels, and by what each multiplies the tolerance: a wide window costs more
#: for each further gain. Past the last, FFTs are far quicker.
REACHES = {2: 1.0, 4: 1.0, 6: 1.0, 8: 1.5, 10: 2.0, 12: 3.0, 16: 6.0}
# For where there are no FFTs to fall back on.
_LAST_RESORTS = {24: 10.0, 32: math.inf}
# From this many sites times bands, as in multispectral tiles, comparing reaches takes far longer than restoring.
_TOO_LARGE_TO_SEARCH = 128


class WindowedSolve:
    """A prepared solve that needs no FFT, and serves frames of any size. It is called like `ExactSolve`."""

    def __init__(self, taps: Polyphase, model: LinearModel) -> None:
        self.taps, self.model = taps, model

    def __call__(self, raw: Tensor, mean: Tensor | None = None) -> Tensor:
        if mean is not None:
            return mean + self(raw - PeriodicSensor(self.model, (raw.shape[2], raw.shape[3]), raw.dtype)(mean))
        return self.taps.periodic(raw)[:, : self.model.bands].contiguous()

    def with_fit(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        planes = self.taps.periodic(raw).contiguous()
        return planes[:, :-1], planes[:, -1:]


def windowed_solve(
    model: LinearModel,
    spectrum: Spectrum,
    noise: Tensor | float,
    tolerance: float,
    free_mean: bool = False,
    with_fit: bool = False,
    insist: bool = False,
    least_reach: int = 0,
) -> WindowedSolve | None:
    """The narrowest convolution that is nearly as good as `ExactSolve`, or None if none of `REACHES` is.

    Cutting the exact solve's taps short loses their tails. Writing its formula, S F^H (F S F^H + noise)^-1,
    for the pixels of the window alone gives instead the best taps of that size (kriging), and their
    expected error. With `free_mean`, they return flat fields exactly.

    Args:
        tolerance: how far each band's expected squared error may exceed the exact solve's, as a share of
            that error or of what the solve explains, whichever is less.
        with_fit: add an output: the part of the raw frame that is not put down to noise.
        insist: go on to far wider windows, and take the last whatever its error.
        least_reach: narrower windows are not tried.
    """
    if math.prod(model.period) * model.bands >= _TOO_LARGE_TO_SEARCH and usual_reach(model) <= max(REACHES):
        return solve_within(usual_reach(model), model, spectrum, noise, free_mean, with_fit)
    reaches, block = REACHES | _LAST_RESORTS if insist else REACHES, block_for(model.period)
    # Errors are compared on a periodic frame, which must be well wider than the widest window.
    height, width = (n * max(4, math.ceil(3 * max(reaches) / n)) for n in block)
    windows = _Windows(System(model, (height, width), spectrum, noise), block, free_mean, with_fit)
    if not is_readable(model.weights):  # only shapes are being traced
        return windows.solve(windows.fit(max(REACHES))[0])
    least = expected_error(model, (height, width), spectrum, noise).diagonal()
    least = least.to(windows.variance.device).double()  # in two steps: Apple's GPUs cannot make float64
    scale = torch.minimum(least, windows.variance - least).clamp_min(0) + 1e-4 * least
    for reach, lenience in reaches.items():
        if reach >= least_reach:
            taps, error = windows.fit(reach)
            if bool((error - least <= tolerance * lenience * scale).all()):
                return windows.solve(taps)
    return None


def usual_reach(model: LinearModel) -> int:
    """A reach that holds three more samples of each site on every side, or two and the blur."""
    period = max(*model.period, 3)
    return max(min(3 * period, max(REACHES)), 2 * period + model.transfer.reach)


def solve_within(
    reach: int,
    model: LinearModel,
    spectrum: Spectrum,
    noise: Tensor | float,
    free_mean: bool = False,
    with_fit: bool = False,
) -> WindowedSolve:
    """The best convolution of that reach. Unlike `windowed_solve`, it reads nothing back from the device."""
    block = block_for(model.period)
    # On a frame twice the window, no two of its pixels are nearer by way of the border.
    height, width = (n * math.ceil(2 + 4 * reach / n) for n in block)
    windows = _Windows(System(model, (height, width), spectrum, noise), block, free_mean, with_fit)
    return windows.solve(windows.fit(reach)[0])


class _Windows:
    """Covariances between pixels, from which the taps of any window follow."""

    def __init__(self, system: System, block: tuple[int, int], free_mean: bool, with_fit: bool) -> None:
        self.system, self.block, self.free_mean, self.with_fit = system, block, free_mean, with_fit
        scene, cross, blurred = system.covariances()
        self.variance = scene[..., 0, 0].diagonal()
        # Seen from each site of the tile, the filter that lies each offset back from it.
        (ty, tx), (height, width) = system.model.period, system.size
        down, across = (torch.arange(n, device=scene.device) for n in (height, width))
        back = (system.y.long()[:, None, None] - down[:, None]) % ty * tx + (
            system.x.long()[:, None, None] - across
        ) % tx
        filters = system.weights[back]
        # (site, output, y, x): each band at that site, then its noise-free raw value, against those pixels.
        own = torch.einsum("pb,bcyx->pcyx", system.weights, blurred)
        self.covariance = torch.cat(
            [torch.einsum("bcyx,pyxc->pbyx", cross, filters), torch.einsum("pcyx,pyxc->pyx", own, filters)[:, None]], 1
        )

    def _pixels(self, reach: int) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, columns and sites of the block and `reach` around it, row by row."""
        (ty, tx), device = self.system.model.period, self.covariance.device
        y, x = torch.cartesian_prod(*(torch.arange(-reach, n + reach, device=device) for n in self.block)).T
        return y, x, y % ty * tx + x % tx

    def _between(self, reach: int, window: int, outputs: slice) -> Tensor:
        """(pixels within `reach`, outputs, pixels within `window`)."""
        (y, x, site), (v, u, _), (height, width) = self._pixels(reach), self._pixels(window), self.system.size
        offsets = (y[:, None] - v) % height * width + (x[:, None] - u) % width
        return self.covariance[:, outputs].flatten(2).transpose(1, 2)[site[:, None], offsets].transpose(1, 2)

    def fit(self, reach: int) -> tuple[Tensor, Tensor]:
        """The taps, as `Polyphase` takes them, and each band's expected squared error."""
        system, bands, sites = self.system, self.system.model.bands, self._pixels(reach)[2]
        gram = self._between(reach, reach, slice(bands, None))[:, 0] + system.noise[sites].diag()
        cross = self._between(0, reach, slice(bands + self.with_fit)).flatten(0, 1).T
        root = torch.linalg.cholesky_ex(gram).L
        taps = torch.cholesky_solve(cross, root)
        if self.free_mean:
            taps = taps + self._to_keep_flat(taps, root, sites)
        gained = (taps * (2 * cross - gram @ taps)).sum(0).view(math.prod(self.block), -1).mean(0)
        window = (n + 2 * reach for n in self.block)
        return taps.T.reshape(*self.block, -1, *window, 1), self.variance - gained[:bands]

    def _to_keep_flat(self, taps: Tensor, root: Tensor, sites: Tensor) -> Tensor:
        """The change of least expected error after which any flat scene comes back as it was."""
        responses = self.system.flat_responses()
        eye = torch.eye(responses.shape[1], device=taps.device, dtype=taps.dtype)
        own = responses[self._pixels(0)[2], None]
        wanted = torch.cat([eye.expand(len(own), -1, -1), own], 1)[:, : len(eye) + self.with_fit].flatten(0, 1).T
        seen = responses[sites]
        spread = torch.cholesky_solve(seen, root)
        normal = seen.T @ spread
        # The ridge matters only if the filters cannot tell all bands apart.
        return spread @ torch.linalg.solve_ex(normal + 1e-13 * normal.trace() * eye, wanted - seen.T @ taps).result

    def solve(self, taps: Tensor) -> WindowedSolve:
        model = self.system.model
        return WindowedSolve(Polyphase(taps.float().to(model.weights.device)), model)
