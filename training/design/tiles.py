"""Builds a tile's palette and layout modules, from what is to be learned and its limits. See `factors`."""

from collections.abc import Set
from dataclasses import dataclass

import torch
from torch import Tensor

from training.design import factors
from training.design.limits import Tolerances


@dataclass(frozen=True)
class Start:
    """The tile that a design starts from.

    Attributes:
        filters: (filters, axis), the camera's transmissions.
        layout: (rows, columns, filters): 1 for each site's.
        catalogue: (options, axis), if filters must be chosen from one.
    """

    filters: Tensor
    layout: Tensor
    catalogue: Tensor | None
    tolerances: Tolerances

    @property
    def options(self) -> Tensor:
        """What a site can be given, if no filter is reshaped."""
        return self.tolerances(self.filters if self.catalogue is None else self.catalogue).to(self.filters)


def tile_factors(start: Start, learn: Set[str], form: str) -> tuple[factors.Factor, factors.Factor]:
    """The palette and the layout."""
    reshaped, distinct = "filters" in learn and start.catalogue is None, start.tolerances.limits.distinct
    if "layout" not in learn:  # the camera's own filters stay where they are, or are blended
        layout = (factors.Mixtures if "mixtures" in learn else factors.Fixed)(start.layout.clone())
        if start.catalogue is not None:
            return factors.Chosen(start.filters, start.options), layout
        return _reshaped(start.filters, start, form) if reshaped else factors.Fixed(start.filters), layout
    sites = start.layout @ start.filters
    if reshaped and distinct is None:  # every site has a filter of its own, so there is nothing to choose
        own = torch.eye(sites[..., 0].numel(), dtype=sites.dtype).unflatten(0, sites.shape[:2])
        return _reshaped(sites.flatten(0, 1), start, form), factors.Fixed(own)
    if distinct is None or (not reshaped and distinct >= len(start.options)):  # sites choose among all options
        return factors.Fixed(start.options), factors.Choice(factors.nearest(sites, start.options))
    # Sites choose among a few filters, which are themselves reshaped or chosen.
    few = _most_used(start, distinct)
    palette = _reshaped(few, start, form) if reshaped else factors.Chosen(few, start.options, len(start.filters))
    return palette, factors.Choice(factors.nearest(sites, few))


def _reshaped(filters: Tensor, start: Start, form: str) -> factors.Factor:
    if form == "free":
        return factors.Free(filters, start.tolerances)
    bells = factors.bells_like(filters.numpy(), start.tolerances.wavelengths)
    return factors.Bells(bells, start.tolerances, form == "smooth")


def _most_used(start: Start, count: int) -> Tensor:
    """That many of the camera's filters. If it has too few, the rest are paler copies, so that they can diverge."""
    order, places = start.layout.sum((0, 1)).argsort(descending=True, stable=True), torch.arange(count)
    # How much of its colour a further copy of a filter keeps.
    paler = 0.6
    kept = (paler ** (places // len(order)))[:, None].to(start.filters)
    return torch.lerp(start.filters.mean(0), start.filters[order[places % len(order)]], kept)
