"""A comparison as one HTML page. Plots and pictures are inside it, and it has no script."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import cv2
from matplotlib import colormaps, colors
from matplotlib.figure import Figure
from torch import Tensor

from camsim.rendering.figures import panels

_Row = Mapping[str, Any]

#: By key: a figure's title, its format, and what it means.
FIGURES = {
    "time": ("Time, s", ".2g", "Of the exposure."),
    "electrons": ("Electrons", ".4g", "What one pixel of each filter collects from an 18% grey card."),
    "sensor_snr_db": ("Sensor SNR, dB", ".1f", "Of that pixel, before any processing."),
    "snr_db": (
        "SNR, dB",
        ".1f",
        "Of luminance on the card, after restoration and colour correction. The noise is divided by the share of "
        "faint detail that comes through, so smoothing does not raise it. Higher is better.",
    ),
    "flat_snr_db": ("Flat SNR, dB", ".1f", "The same without that division: how clean an even area looks."),
    "mtf50": (
        "MTF50, cycles/pixel",
        ".3f",
        "Where a restored slanted edge keeps half its contrast. Higher is sharper.",
    ),
    "delta_e": ("Colour error", ".2f", "Mean CIEDE2000 of a chart's pixels, noise included. About 1 is just visible."),
    "false_colour": ("False colour", ".2f", "Mean CIELAB chroma on a grey zone plate, without noise. Lower is better."),
    "ir_leak": ("IR leak", ".1%", "What light past 700 nm adds to the colour of grey. Lower is better."),
    "psnr": ("PSNR, dB", ".1f", "Of scenes in sRGB, shown at one brightness whatever the light. Higher is better."),
    "linear_psnr": (
        "Linear PSNR, dB",
        ".1f",
        "The same by this very camera's best linear estimator. It ranks the sensors, and not the software.",
    ),
    "ir_psnr": ("IR PSNR, dB", ".1f", "Of the scenes' infrared."),
}
_OVERVIEW = (
    "Camera",
    "Pitch, µm",
    "f-number",
    "Full well",
    "Restored by",
    "Lux for an SNR of 20 dB (10:1)",
    "Lens MTF50, cycles/pixel",
)
_PLOTTED = ("snr_db", "psnr", "linear_psnr", "delta_e", "mtf50", "false_colour")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_SIGNS = ("●", "■", "▲", "◆", "▼", "✚", "✖")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76em; margin: 2em auto;
       padding: 0 1em }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; border-bottom: 1px solid #ddd; text-align: right; vertical-align: top }
th:first-child, td:first-child, .crops th { text-align: left; overflow-wrap: anywhere; min-width: 7em }
.plots img { width: 23em; max-width: 100% }
img { max-width: 100% }
.crops img { height: 10.5em; max-width: none; image-rendering: pixelated; display: block }
.crops td, .crops th { padding: .2em; border: 0 }
.legend span { margin-right: 1.2em; display: inline-block }
dt { font-weight: 600 } dd { margin: 0 0 .4em }
"""


def page(
    rows: Sequence[_Row],
    cameras: Mapping[str, _Row],
    conditions: _Row,
    pictures: Mapping[tuple[str, float], Mapping[str, Tensor]],
) -> str:
    """The attributes of a `Comparison`, as a document."""
    levels, first = sorted({row["lux"] for row in rows}), {row["camera"]: row for row in rows}
    scenes = f"{conditions['scenes']} given" if conditions["scenes"] else "rendered"
    overview = [
        [
            name,
            *(cell(facts[key], "g") for key in ("pitch", "f_number", "full_well")),
            facts["method"],
            cell(facts["lux_at_snr10"], ".3g"),
            cell(first[name]["lens_mtf50"], ".2f"),
        ]
        for name, facts in cameras.items()
    ]
    figures = [
        [row["camera"], f"{row['lux']:g}", *(cell(row[key], FIGURES[key][1]) for key in FIGURES)] for row in rows
    ]
    notes = "".join(f"<li>{escape(name)}: {escape(note)}.</li>" for name in cameras for note in cameras[name]["notes"])
    # Names stay out of the plots, whose font lacks most scripts.
    legend = "".join(
        f'<span><b style="color:{_colour(i)}">{_SIGNS[i % len(_SIGNS)]}</b> {escape(name)}</span>'
        for i, name in enumerate(cameras)
    )
    plots = "".join(_plot(key, rows, list(cameras)) for key in _PLOTTED if any(row[key] is not None for row in rows))
    crops = "".join(
        f"<h2>The {target}</h2>{_crops(target, list(cameras), levels, pictures)}"
        for target in next(iter(pictures.values()))
    )
    meanings = "".join(f"<dt>{title}</dt><dd>{escape(meaning)}</dd>" for title, _, meaning in FIGURES.values())
    time = f"{'' if conditions.get('fixed_time', True) else 'up to '}{conditions['time']:g}"
    body = f"""<p>Simulated exposures of {time} s under {escape(conditions["illuminant"])}, with {scenes} scenes.
Every camera sees the same picture in its own pixels, so sharpness is per pixel and not per degree.</p>
{table(_OVERVIEW, overview)}
<ul>{notes}</ul>
<h2>Against the light</h2><p class="legend">{legend}</p><div class="plots">{plots}</div>
{crops}
<h2>All figures</h2>
{table(["Camera", "Lux", *(title for title, *_ in FIGURES.values())], figures)}
<h2>What they mean</h2><dl>{meanings}</dl>
"""
    return document("Camera comparison", body)


def document(title: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
{body}</body></html>
"""


def cell(value: float | None, form: str) -> str:
    """A figure as text: a dash if there is none, and each filter's if there are several."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name}\N{NO-BREAK SPACE}{cell(each, form)}" for name, each in value.items())
    return "\N{EN DASH}" if value is None else format(value, form)


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{escape(title)}</th>" for title in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(text)}</td>' for text in row)}</tr>" for row in rows)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _crops(
    target: str,
    names: Sequence[str],
    levels: Sequence[float],
    pictures: Mapping[tuple[str, float], Mapping[str, Tensor]],
) -> str:
    def crop(name: str, lux: float) -> str:
        return picture(pictures[name, lux][target], f"the {target} by {name} at {lux:g} lux")

    head = "".join(f"<th>{escape(name)}</th>" for name in names)
    body = "".join(
        f"<tr><th>{lux:g} lux</th>{''.join(f'<td>{crop(name, lux)}</td>' for name in names)}</tr>" for lux in levels
    )
    return f'<div class="wide"><table class="crops"><tr><th></th>{head}</tr>{body}</table></div>'


def _plot(key: str, rows: Sequence[_Row], names: Sequence[str]) -> str:
    figure, axes = panels(1, 1, (4, 3))
    for i, name in enumerate(names):
        points = [(row["lux"], row[key]) for row in rows if row["camera"] == name and row[key] is not None]
        if points:
            axes[0, 0].semilogx(*zip(*points, strict=True), color=_colour(i), marker=_MARKERS[i % len(_MARKERS)])
    axes[0, 0].set(xlabel="lux", title=FIGURES[key][0])
    axes[0, 0].grid(alpha=0.3)
    return drawing(figure, f"{FIGURES[key][0]} against lux")


def drawing(figure: Figure, description: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    return _image(data.getvalue(), "svg+xml", description)


def picture(image: Tensor, description: str) -> str:
    """`image` is sRGB-encoded (1 or 3, H, W)."""
    codes = (image.flip(0).permute(1, 2, 0) * 255).round().byte().numpy()
    return _image(cv2.imencode(".png", codes)[1].tobytes(), "png", description)


def _image(data: bytes, kind: str, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'


def _colour(index: int) -> str:
    return colors.to_hex(colormaps["tab10"](index % 10))
