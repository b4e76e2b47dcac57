"""The ways in which a tile's filters can vary. Each is a module that gives them from its own parameters.

A palette gives (filters, axis) transmissions, where the axis is the camera's bands or its wavelengths. A layout
gives (rows, columns, filters): each site's share of each. Both are called with a `hardness` that rises from 0 to 1
over a run. Choices are blends at first, so that gradients can compare the options, and discrete at 1.
"""

from collections.abc import Sequence, Set

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from training.design.limits import Tolerances, leak_curve

# A Gaussian's centre is learned in units of this many nanometres, so that one learning rate suits all parameters.
_CENTRE_UNIT = 100


class Factor(nn.Module):
    """A palette or a layout."""

    def project(self) -> None:
        """Put the parameters back within their bounds, after a step."""

    def shuffle(self, amount: float, generator: torch.Generator) -> None:
        """Move this share of the way to a random start."""


def _random(like: Tensor, generator: torch.Generator, normal: bool = False) -> Tensor:
    return (torch.randn if normal else torch.rand)(like.shape, generator=generator, dtype=like.dtype).to(like.device)


class Fixed(Factor):
    """A palette or a layout that is not learned."""

    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("values", values)

    def forward(self, hardness: float) -> Tensor:
        return self.values


class Free(Factor):
    """A palette of which every value is learned."""

    def __init__(self, values: Tensor, tolerances: Tolerances) -> None:
        super().__init__()
        self.values, self.tolerances = nn.Parameter(tolerances(values).to(values)), tolerances

    def forward(self, hardness: float) -> Tensor:
        return self.values

    def project(self) -> None:
        self.values.copy_(self.tolerances(self.values))

    def shuffle(self, amount: float, generator: torch.Generator) -> None:
        self.values.lerp_(_random(self.values, generator), amount)


class Bells(Factor):
    """A palette of Gaussian curves (Ma's Eq. 5.31); with `smooth`, each may also bend about every 20 nm.

    Args:
        start: each one's centre and its half-width at 1/e, in nanometres.
    """

    grid: Tensor
    leak: Tensor
    bumps: Tensor

    def __init__(self, start: Sequence[Sequence[float]], tolerances: Tolerances, smooth: bool) -> None:
        super().__init__()
        grid, self.tolerances = tolerances.wavelengths, tolerances
        centres, widths = torch.tensor(start, dtype=torch.float32).T
        # Scaled so that one learning rate suits all.
        self.centres, self.log_widths = nn.Parameter(centres / _CENTRE_UNIT), nn.Parameter(widths.log() / 2)
        # The spacing and the half-width of the bumps that bend a smooth curve, in nanometres. Smaller allows finer
        # bends.
        bump_spacing, bump_width = 20, 22
        knots = np.arange(grid[0], grid[-1] + 1, bump_spacing)
        self.shape = nn.Parameter(torch.zeros(len(centres), len(knots))) if smooth else None
        leak = leak_curve(tolerances.limits.nir_leak, grid)
        bumps = np.exp(-(((grid - knots[:, None]) / bump_width) ** 2))
        for name, values in (("grid", grid), ("leak", leak), ("bumps", bumps)):
            self.register_buffer(name, torch.tensor(values.tolist()), persistent=False)

    def gaussians(self) -> Tensor:
        """(filters, 2): centre and half-width in nanometres."""
        # The least and the most half-width of a Gaussian, in nanometres.
        narrowest, widest = 5, 200
        return torch.stack([_CENTRE_UNIT * self.centres, (2 * self.log_widths).exp().clamp(narrowest, widest)], 1)

    def forward(self, hardness: float) -> Tensor:
        centres, widths = self.gaussians().T[..., None]
        curves = torch.exp(-(((self.grid - centres) / widths) ** 2))
        # Logits for each unit of a bump's parameter. More bends the curves faster at one learning rate.
        bump_gain = 3
        # Before it is bent, a curve is squeezed to start here and span this much, so that its logit is finite.
        squeezed_floor, squeezed_span = 0.005, 0.985
        if self.shape is not None:
            # Bent as logits, so that they stay between 0 and 1.
            logits = torch.logit(squeezed_floor + squeezed_span * curves)
            curves = (logits + bump_gain * self.shape @ self.bumps).sigmoid()
        return self.tolerances(self.leak + curves * (self.tolerances.limits.peak - self.leak))

    def shuffle(self, amount: float, generator: torch.Generator) -> None:
        anywhere = torch.lerp(self.grid[0], self.grid[-1], _random(self.centres, generator))
        self.centres.lerp_(anywhere / _CENTRE_UNIT, amount)


def _bells_like(curves: np.ndarray, wavelengths: np.ndarray) -> list[tuple[float, float]]:
    """The centre and half-width of a Gaussian like each curve's first high peak."""
    found = []
    # A curve's peak is where it exceeds this share of its height. There, a Gaussian's half-width is this share of the
    # span.
    peak_level, width_of_span = 0.6, 0.7
    # The least half-width with which a search starts, in nanometres, for peaks of only a sample or two.
    narrowest_start = 10.0
    for curve in curves:
        high = np.flatnonzero(curve >= peak_level * curve.max())
        # Up to the first gap.
        run = high[: np.append(np.flatnonzero(np.diff(high) > 1), len(high) - 1)[0] + 1]
        found.append(
            (float(wavelengths[run].mean()), max(width_of_span * float(np.ptp(wavelengths[run])), narrowest_start))
        )
    return found


class Choice(Factor):
    """Each place takes one of the options: (..., options) shares, which are a layout, or choose from a catalogue."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        # The initial logit of the option that the starting camera has.
        leaning = 2.0
        self.logits = nn.Parameter(leaning * start)

    def forward(self, hardness: float) -> Tensor:
        if hardness >= 1:
            return functional.one_hot(self.logits.argmax(-1), self.logits.shape[-1]).to(self.logits.dtype)
        # How much sharper a choice is at the end of a run than at its start.
        sharpening = 8
        return (self.logits * (1 + sharpening * hardness)).softmax(-1)

    def shuffle(self, amount: float, generator: torch.Generator) -> None:
        self.logits.lerp_(_random(self.logits, generator, normal=True), amount)


class Chosen(Factor):
    """A palette whose filters are each one of `options`. The first `leaning` start biased towards `start`."""

    options: Tensor

    def __init__(self, start: Tensor, options: Tensor, leaning: int | None = None) -> None:
        super().__init__()
        favoured = _nearest(start, options)
        favoured[leaning or len(start) :] = 0
        self.choice = Choice(favoured)
        self.register_buffer("options", options)

    def forward(self, hardness: float) -> Tensor:
        return self.choice(hardness) @ self.options

    def shuffle(self, amount: float, generator: torch.Generator) -> None:
        self.choice.shuffle(amount, generator)


class Mixtures(Factor):
    """A layout in which each site has any amount of each filter."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.shares = nn.Parameter(start)

    def forward(self, hardness: float) -> Tensor:
        return self.shares

    def project(self) -> None:
        self.shares.clamp_(0, 1)

    def shuffle(self, amount: float, generator: torch.Generator) -> None:
        self.shares.lerp_(_random(self.shares, generator).square(), amount)


def _nearest(filters: Tensor, options: Tensor) -> Tensor:
    """(..., options): 1 for the option most like each of (..., axis)."""
    distances = (filters[..., None, :] - options).square().sum(-1)
    return functional.one_hot(distances.argmin(-1), len(options)).to(options.dtype)


def tile_factors(
    filters: Tensor, layout: Tensor, catalogue: Tensor | None, tolerances: Tolerances, learn: Set[str], form: str
) -> tuple[Factor, Factor]:
    """The palette and the layout with which a design learns `learn`.

    Args:
        filters: (filters, axis), the starting camera's transmissions.
        layout: (rows, columns, filters): 1 for each site's.
        catalogue: (options, axis), if filters must be chosen from one.
    """
    reshaped, distinct = "filters" in learn and catalogue is None, tolerances.limits.distinct
    # What a site can be given, if no filter is reshaped.
    options = tolerances(filters if catalogue is None else catalogue).to(filters)

    def learned(start: Tensor) -> Factor:
        if form == "free":
            return Free(start, tolerances)
        return Bells(_bells_like(start.numpy(), tolerances.wavelengths), tolerances, form == "smooth")

    if "layout" not in learn:  # the camera's own filters stay where they are, or are blended
        placed = (Mixtures if "mixtures" in learn else Fixed)(layout.clone())
        if catalogue is not None:
            return Chosen(filters, options), placed
        return learned(filters) if reshaped else Fixed(filters), placed
    sites = layout @ filters
    if reshaped and distinct is None:  # every site has a filter of its own, so there is nothing to choose
        own = torch.eye(sites[..., 0].numel(), dtype=sites.dtype).unflatten(0, sites.shape[:2])
        return learned(sites.flatten(0, 1)), Fixed(own)
    if distinct is None or (not reshaped and distinct >= len(options)):  # sites choose among all options
        return Fixed(options), Choice(_nearest(sites, options))
    # Sites choose among a few filters, which are themselves reshaped or chosen.
    few = _most_used(filters, layout, distinct)
    return learned(few) if reshaped else Chosen(few, options, len(filters)), Choice(_nearest(sites, few))


def _most_used(filters: Tensor, layout: Tensor, count: int) -> Tensor:
    """That many of the camera's filters. If it has too few, the rest are paler copies, so that they can diverge."""
    order, places = layout.sum((0, 1)).argsort(descending=True, stable=True), torch.arange(count)
    # How much of its colour a further copy of a filter keeps.
    paler = 0.6
    kept = (paler ** (places // len(order)))[:, None].to(filters)
    return torch.lerp(filters.mean(0), filters[order[places % len(order)]], kept)
