"""`Design`: a camera of which some parts can be learned, within limits."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from camsim.errors import MAX_TILE, InputError, suggest
from camsim.model.bands import named_wavelengths
from camsim.model.camera import Camera, camera_tensor, from_curves
from camsim.model.linear import repeat_tile
from camsim.model.noise import amplified
from camsim.model.response import SpectralCrosstalk
from camsim.model.schema import band_wavelengths
from camsim.spectral import stored_illuminant
from camsim.torch_tools import with_tensors
from solvers.evaluation.protocol import in_light
from training.design import factors
from training.design.limits import CLEARING, Limits, Tolerances, catalogue_of, shape_figures, silicon_curve

FACTORS = ("layout", "mixtures", "filters", "curves", "defocus", "f_number")
FORMS = ("free", "gaussian", "smooth")

# In scene pixels. A disk smaller than a pixel has no gradient, so radii are held just above that.
_LEAST_RADIUS, _FIRST_RADIUS = 0.52, 0.54
# The limits that apply to each factor. A limit that applies to no learned factor is refused.
_SHAPE = {"peak", "nir_leak", "least_width", "greatest_slope", "silicon", "distinct"}
_CHOICE = {"catalogue", "stack"}
_OBEYED = {"filters": _SHAPE | _CHOICE, "layout": _SHAPE | _CHOICE, "mixtures": _SHAPE - {"distinct"}}
_OBEYED |= {"defocus": {"defocus"}, "f_number": {"f_number"}}


class Design(nn.Module):
    """A camera under design. Calling it gives the `Camera` as it is now, with gradients to this module's parameters.

    The light stays the same as the filters change. So unless the camera is in a stated light (see `Camera.under`),
    its gain follows them to keep white just full, and its noise follows the gain: clearer filters are less noisy.

    Args:
        camera: the start. It is not changed.
        learn: what varies:
            "layout", which filter each site has, among the camera's own or the catalogue's;
            "mixtures", in place of that, any blend of the filters at each site;
            "filters" or "curves", each filter's response to the bands, or by wavelength if the camera works so.
            With "layout" too, every site gets its own, or one of `limits.distinct`;
            "defocus", each band's radius; and "f_number".
        limits: of manufacture. `finished()` meets them after any step.
        tile: the rows and columns of a learned layout; by default the camera's.
        form: of learned curves: "free", "gaussian" or "smooth".
        one_radius: all bands share their defocus.
    """

    silicon: Tensor

    def __init__(
        self,
        camera: Camera,
        learn: str | Sequence[str],
        limits: Limits | None = None,
        *,
        tile: tuple[int, int] | None = None,
        form: str = "free",
        one_radius: bool = False,
    ) -> None:
        super().__init__()
        self.limits = limits or Limits()
        learn = [learn] if isinstance(learn, str) else learn
        self.learn = {"filters" if name == "curves" else name for name in learn}
        self._by_site = bool(self.learn & {"layout", "mixtures"})
        self._varies_filters = self._by_site or "filters" in self.learn
        # Other filters mean another crosstalk, which only the curves can give.
        camera = from_curves(camera) if self._varies_filters else camera
        self._on_host = [camera.replace().cpu()]  # in a list, so that `.to()` leaves it where files are made from
        self._spectral = isinstance(camera.crosstalk, SpectralCrosstalk)
        self._check(learn, tile, form, one_radius)
        self._identity = json.dumps(
            [camera.file.plain(), sorted(self.learn), self.limits.plain(), tile, form, one_radius]
        )
        self._set_up_filters(tile or camera.period, form)
        optics = self._set_up_optics(one_radius)
        start = self._source.replace(optics=optics)
        if self._by_site:
            sites = (self._own_layout @ self._own_filters * self.silicon).flatten(0, 1)
            start = self._with_filters(start, numbered_names(len(sites)), sites)
        #: The camera whose tensors are replaced.
        self.start = start.replace()
        self._on_host.append(start)
        self.to(camera.device, camera_tensor(camera).dtype)

    @property
    def _source(self) -> Camera:
        return self._on_host[0]

    def _under(self, light: Mapping[str, Any]) -> Camera:
        # The exposure time is shortened later, since it depends on the filters.
        lit = in_light(self._on_host[1], stored_light(light), fixed_time=True)
        return lit.replace().to(self.silicon.device, self.silicon.dtype)

    def _check(self, learn: Sequence[str], tile: tuple[int, int] | None, form: str, one_radius: bool) -> None:
        """Refuse arguments that contradict each other, or would have no effect."""
        for name in set(learn) - set(FACTORS):
            raise InputError(f"cannot learn {name!r}; {suggest(name, FACTORS)}")
        chosen, limits = self.learn, self.limits
        stated = {key for key, value in limits if value != getattr(Limits(), key)}
        for key in sorted(stated - {key for name in chosen for key in _OBEYED[name]}):
            raise InputError(f"limits.{key} bounds nothing that is learned; remove it, or learn more")
        by_wavelength = stated & {"least_width", "greatest_slope", "silicon"} | {"curves"} & set(learn)
        if (by_wavelength or form != "free") and not self._spectral:
            key = min(by_wavelength, default="form")
            raise InputError(f'{key} needs a camera that works by wavelength; give [curves] with unit = "qe"')
        if {"layout", "mixtures"} <= chosen:
            raise InputError("layout and mixtures are two ways to fill the sites; choose one")
        if tile and not (self._by_site and 1 <= min(tile) <= max(tile) <= MAX_TILE):
            raise InputError(f"tile is for a learned layout, from 1x1 to {MAX_TILE}x{MAX_TILE}; correct or remove it")
        if form not in FORMS or (form != "free" and ("filters" not in chosen or limits.catalogue)):
            raise InputError(f"form is one of {', '.join(FORMS)}, for learned curves; correct or remove it")
        if one_radius and "defocus" not in chosen:
            raise InputError("one radius for all bands is for a learned defocus; learn that too")
        if "f_number" in chosen and self._source.file.optics.f_number is None:
            raise InputError("a learned f_number needs a start; give optics.f_number and sensor.pitch")
        named = self._source.band_order() or named_wavelengths(self._source.bands)
        if self._spectral and self._varies_filters and not named:
            raise InputError("these bands are what their filters see, so those cannot vary; name bands by wavelength")
        if "mixtures" in chosen and stated & {"distinct", "catalogue"}:
            raise InputError("mixtures cannot keep to a catalogue or to a number of filters; learn the layout")
        if "layout" not in chosen and limits.distinct and len(self._source.filters) > limits.distinct:
            raise InputError(
                f"the tile has more than limits.distinct = {limits.distinct} filters; learn the layout too"
            )

    def _set_up_filters(self, period: tuple[int, int], form: str) -> None:
        camera, limits = self._source, self.limits
        values = camera_tensor(camera).detach()
        axis = np.array(camera.wavelengths if self._spectral else band_wavelengths(camera.file))
        has_silicon = self._spectral and self._varies_filters
        silicon = silicon_curve(limits, axis, values.numpy()) if has_silicon else np.ones(len(axis))
        self.register_buffer("silicon", torch.tensor(silicon).to(values), persistent=False)
        self.tolerances = Tolerances(limits, axis)
        filters = torch.where(self.silicon > 0, values / self.silicon, 0)
        shares = camera.mosaic.place(torch.eye(len(filters), dtype=values.dtype))
        self._own_filters, self._own_layout = filters, repeat_tile(shares.permute(2, 0, 1), period).permute(1, 2, 0)
        measured = dict(zip(camera.filters, filters.double().numpy(), strict=True)) if self._spectral else {}
        catalogue = catalogue_of(limits, axis, measured)
        self._names = list(catalogue or camera.filters)
        options = torch.tensor(np.array(list(catalogue.values()))).to(values) if catalogue else None
        self.palette, self.layout = factors.tile_factors(
            filters, self._own_layout.contiguous(), options, self.tolerances, self.learn, form
        )

    def _set_up_optics(self, one_radius: bool) -> dict[str, Any]:
        """The keys of `[optics]` that size the kernels for the most that may be learned."""
        optics, keys = self._source.file.optics, dict[str, Any]()
        self.radii = self.log_f_number = None
        if "defocus" in self.learn:
            radii = torch.tensor(optics.defocus or [0.0] * len(self._source.bands))
            radii = radii.clamp(_FIRST_RADIUS / optics.oversample, self.limits.defocus)
            self.radii = nn.Parameter(radii.mean(0, keepdim=True) if one_radius else radii)
            keys |= {"defocus": radii.tolist(), "max_defocus": self.limits.defocus + 1e-6}
        if "f_number" in self.learn:
            self.log_f_number = nn.Parameter(torch.tensor(optics.f_number).clamp(*self.limits.f_number).log())
            keys["f_number"] = min(self.limits.f_number[1], 2 * self.log_f_number.detach().exp().item())
        return keys

    def forward(self, hardness: float = 1.0) -> Camera:
        """The camera. Under a `hardness` of 1, each choice of a filter is a blend; see `optimize`."""
        return self._as_now(self.start, hardness)

    def _as_now(self, camera: Camera, hardness: float) -> Camera:
        optics = {}
        if self.radii is not None:
            optics["radius"] = self.radii.expand(len(camera.bands))
        if self.log_f_number is not None:
            optics["f_number"] = self.log_f_number.exp()
        camera = with_tensors(camera, optics) if optics else camera
        return with_filters(camera, self.transmissions(hardness) * self.silicon) if self._varies_filters else camera

    def transmissions(self, hardness: float = 1.0) -> Tensor:
        """(filters, bands or wavelengths), without the silicon. With a learned layout there is one for each site."""
        filters = self.palette(hardness)
        if not self._by_site:
            return filters
        sites = (self.layout(hardness) @ filters).flatten(0, 1)
        return self.tolerances(sites) if "mixtures" in self.learn else sites

    @torch.no_grad()
    def project(self) -> None:
        """Put the parameters back within their limits. `optimize` does this after each step."""
        self.palette.project()
        self.layout.project()
        if self.radii is not None:
            self.radii.clamp_(_LEAST_RADIUS / self.start.optics.oversample, self.limits.defocus)
        if self.log_f_number is not None:
            self.log_f_number.clamp_(*np.log(self.limits.f_number).tolist())

    @torch.no_grad()
    def shuffle(self, amount: float = 1.0, generator: torch.Generator | None = None) -> None:
        """Move the tile this share of the way to a random one. Descent alone seldom leaves a usual tile."""
        generator = generator or torch.default_generator
        (self.palette if isinstance(self.layout, factors.Fixed) else self.layout).shuffle(amount, generator)
        self.project()

    @torch.no_grad()
    def finished(self) -> Camera:
        """The design as an ordinary camera, on the CPU. Sites with the same filter share its name."""
        now, camera, optics = self(), self._source, dict[str, Any]()
        if self.radii is not None:  # a radius at its lower bound means no blur
            radii = self.radii.expand(len(camera.bands)).tolist()
            least = _LEAST_RADIUS / camera.optics.oversample + 0.01
            optics = {"defocus": [round(r, 3) if r > least else 0.0 for r in radii], "max_defocus": None}
        if self.log_f_number is not None:
            optics["f_number"] = round(float(self.log_f_number.exp()), 3)
        camera = camera.replace(optics=optics)
        if not self._varies_filters:
            return camera
        return self._exposed(self._with_filters(camera, self._site_names(), self.transmissions() * self.silicon), now)

    def _exposed(self, camera: Camera, now: Camera) -> Camera:
        """`camera` with the gain and noise of `now`, which follow the filters."""
        if self._spectral and camera.file.sensor_noise():
            return camera
        noise = {
            key: v.item()
            for key, v in now.noise._values().items()
            if isinstance(v, Tensor) and key not in camera.file.sensor_noise()
        }
        gain = {} if self._spectral else {"gain": float(f"{float(now.crosstalk.gain) * (1 - 1e-5):.6g}")}
        return camera.replace(cfa=gain, noise={key: min(float(f"{value:.5g}"), 1.0) for key, value in noise.items()})

    def _site_names(self) -> list[str]:
        """A name for each row of `transmissions`: its catalogue's, the camera's own, or else a number."""
        if "mixtures" in self.learn:
            return numbered_names(len(self.transmissions()))
        if isinstance(self.palette, factors.Chosen):
            names = [self._names[i] for i in self.palette.choice(1.0).argmax(1).tolist()]
        elif isinstance(self.palette, factors.Fixed) or not self._by_site:
            names = self._names
        else:
            names = numbered_names(len(self.palette(1.0)))
        return [names[i] for i in self.layout(1.0).argmax(2).flatten().tolist()] if self._by_site else names

    def _with_filters(
        self, camera: Camera, names: Sequence[str], values: Tensor, period: tuple[int, ...] | None = None
    ) -> Camera:
        """`camera` with these filters: one for each site if the layout is learned, else for each of its own."""
        rows = filter_table(names, values, 5)
        if self._by_site:
            tile = np.reshape(names, period or self._own_layout.shape[:2]).tolist()
        else:
            tile = [[names[index] for index in row] for row in camera.mosaic.layout]
        tables: dict[str, Any] = {"cfa": {"tile": tile}, "note": None, "color": None}
        if self._spectral:
            tables["curves"] = {"filters": rows}
        else:  # stored curves would describe the old filters
            tables |= {"cfa": {"tile": tile, "filters": rows}, "curves": None}
        if isinstance(camera.file.read_noises(), list) and (self._by_site or set(rows) != set(camera.filters)):
            tables["sensor"] = {"read_noise": float(np.sqrt(np.square(camera.file.read_noises()).mean()))}  # type: ignore[arg-type]
        return camera.replace(**tables)

    @torch.no_grad()
    def report(self) -> dict[str, dict[str, Any]]:
        """The limits on what is learned, beside what the design reaches."""
        now = self()
        return self._report(self.transmissions(), self.radii, None if now.sensor is None else now.sensor.f_number)

    def _report_on(self, camera: Camera) -> dict[str, dict[str, Any]]:
        """`report` for a finished camera that came from this design."""
        silicon, optics = self.silicon.cpu(), camera._file.optics
        filters = torch.where(silicon > 0, camera_tensor(camera) / silicon, 0).round(decimals=3)
        return self._report(filters, torch.tensor(optics.defocus or [0.0]), optics.f_number)

    def _report(
        self, transmissions: Tensor, radii: Tensor | None, f_number: Tensor | float | None
    ) -> dict[str, dict[str, Any]]:
        reached: dict[str, Any] = {}
        if self._varies_filters:
            filters = transmissions.cpu().double().numpy()
            reached = {"peak": float(filters.max()), "distinct": len(np.unique(filters.round(5), axis=0))}
            reached |= shape_figures(filters, self.tolerances.wavelengths) if self._spectral else {}
            if self.limits.nir_leak and (clear := self.tolerances.wavelengths >= CLEARING[1]).any():
                reached["nir_leak"] = float(filters[:, clear].min())
        if "defocus" in self.learn and radii is not None:
            reached["defocus"] = float(radii.max())
        limits = {key: getattr(self.limits, key) or "none" for key in reached}
        if "f_number" in self.learn and f_number is not None:
            reached["f_number"], limits["f_number"] = float(f_number), "{:g} to {:g}".format(*self.limits.f_number)
        return {"limit": limits, "reached": reached}


def numbered_names(count: int) -> list[str]:
    return [f"f{i}" for i in range(count)]


def filter_table(names: Sequence[str], values: Tensor, decimals: int) -> dict[str, list[float]]:
    """The rows of `values` by name, rounded for a camera file. Adding zero turns -0.0 into 0.0."""
    rows = zip(names, values.tolist(), strict=True)
    return {name: [round(value, decimals) + 0.0 for value in row] for name, row in rows}


def with_filters(camera: Camera, filters: Tensor) -> Camera:
    """A shallow copy of `camera` with other crosstalk weights or curves, in the same light as before."""
    spectral = isinstance(camera.crosstalk, SpectralCrosstalk)
    view = with_tensors(camera, {"curves" if spectral else "weights": filters})
    if camera.sensor is not None and camera.sensor.lux is not None:
        return view
    change: Any
    if spectral:  # its gain already adapts, so that white stays at full scale
        change = view.crosstalk.gain / camera.crosstalk.gain
    else:
        change = camera.crosstalk.weights.sum(1).max() / filters.sum(1).max().clamp_min(1e-3)
        view.crosstalk.gain = camera.crosstalk.gain * change
    view.noise = amplified(camera.noise, change)
    return view


def stored_light(light: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe's light, with the points of any file that it names."""
    named = light.get("illuminant")
    return dict(light) | ({"illuminant": stored_illuminant(named)} if isinstance(named, str) else {})
