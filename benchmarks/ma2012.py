"""The tables of Ma 2012. Radii are printed in pixels of the finer scene grid, as there."""

import time
from pathlib import Path

import cyclopts
import numpy as np
import torch

import camsim
import solvers
from camsim import metrics, spectral
from camsim.imaging.color import mix
from training import choose_defocus, design
from training.design import curves
from training.design.defocus import with_defocus
from training.design.sensitivity import SpatioSpectralWiener

from common import centres, row

app = cyclopts.App()
GRID = np.arange(0, 1.11, 0.1)  # the radii among which the true best is sought


def scored(scene, camera, method, before=None):
    """MSE on the 0-255 scale and SSIM, without an 8-pixel border. With no method, the raw frame is the result."""
    raw = camera(before(scene) if before else scene, torch.Generator().manual_seed(0))
    image = raw if method is None else solvers.restore(raw, camera, method)
    image, truth = (v.clamp(0, 1)[..., 8:-8, 8:-8] for v in (image, camsim.baseband(scene, camera.optics.oversample)))
    return 255**2 * float((image - truth).square().mean()), float(metrics.ssim(image, truth))


def adapted(scene, camera, method):
    """The chosen radius and its scores, then the best radius and its MSE."""
    probing, step = with_defocus(camera, 0.75), camera.optics.oversample
    radius = choose_defocus(probing(scene, torch.Generator().manual_seed(1)), probing, "wiener")  # as in the thesis
    errors = {r: scored(scene, with_defocus(camera, float(r)), method)[0] for r in GRID if r == 0 or r * step > 0.5}
    best = min(errors, key=errors.get)
    # Every disk within one scene pixel is the same lens.
    return (
        max(radius * step, 0.5),
        *scored(scene, with_defocus(camera, radius), method),
        max(best * step, 0.5),
        errors[best],
    )


@app.command
@torch.no_grad()
def grey(scenes: Path, every: int = 1) -> None:
    """Tables 3.1 to 3.3, on the central 512x512 of every so many scenes."""
    pictures = centres(scenes, 1, 512)[::every]
    row(
        "R",
        "k0",
        "k1",
        "MSE: no filter",
        "filter",
        "focus + Wiener",
        "chosen defocus",
        "SSIM: no filter",
        "filter",
        "chosen",
        "radius error",
        "MSE lost",
    )
    row(*["---"] * 12)
    for step in (2, 4):
        for k0, k1 in ((k0, k1) for k0 in (8, 4, 2, 1) for k1 in (0, 0.2)):
            # The table fits Eq. 3.3 only with k1 on intensities from 0 to 1.
            lens = camsim.Camera.load("mono").replace(
                optics={"oversample": step}, noise={"read": k0 / 255, "proportional": k1 / 255}
            )
            # The anti-aliasing filter is an R x R box: two spots, and for R = 4 two more a scene pixel apart.
            box = (lens.replace(optics={"antialias": 0.5}), None, camsim.Optics(antialias=step // 4))
            cases = ((lens, None), box, (lens, "direct"))
            plain, filtered, focus = (np.mean([scored(s, *case) for s in pictures], 0) for case in cases)
            radius, mse, ssim, best, least = np.array([adapted(s, lens, "direct") for s in pictures]).T
            losses = np.abs(radius - best).mean(), (mse - least).clip(0).mean()
            row(step, k0, k1, plain[0], filtered[0], focus[0], mse.mean(), plain[1], filtered[1], ssim.mean(), *losses)


@app.command
@torch.no_grad()
def colour(scenes: Path, every: int = 1, method: str = "joint") -> None:
    """Table 4.1 and the means of Table 4.2."""
    pictures = centres(scenes, 3, 512)[::every]

    def decibels(mse):
        return 10 * np.log10(255**2 / np.array(mse))

    row(
        "sigma",
        "PSNR: no filter",
        "filter",
        f"chosen defocus, {method}",
        "mean radius error",
        "mean absolute",
        "PSNR lost, %",
    )
    row(*["---"] * 7)
    for sigma in (1, 2, 4, 8):
        lens = camsim.Camera.load("grbg").replace(optics={"oversample": 2}, noise={"read": sigma / 255})
        plain, filtered = (
            decibels([scored(s, c, "adaptive")[0] for s in pictures]).mean()
            for c in (lens, lens.replace(optics={"antialias": 1.0}))
        )
        radius, mse, _, best, least = np.array([adapted(s, lens, method) for s in pictures]).T
        lost = 100 * (1 - decibels(mse) / decibels(least)).clip(0).mean()
        row(sigma, plain, filtered, decibels(mse).mean(), (radius - best).mean(), np.abs(radius - best).mean(), lost)


def thesis_shapes(light, green, equal=False):
    """The thesis's curves with this green width. With `equal`, each is scaled to pass as much white light as Y."""
    shapes = light.curves([curves.THESIS[0], (550, green), curves.THESIS[2]])
    luminance = float(spectral.observer(light.wavelengths)[1] @ light.power.numpy())
    return shapes * luminance / (shapes @ light.power)[:, None] if equal else shapes


def by_wiener(wiener, shapes, cubes):
    return wiener.scores(shapes, cubes)["Delta E"]


def by_pipeline(wiener, shapes, cubes):
    """Section 5.4.3: demosaic, Wiener-filter each channel by itself, and apply the chart's matrix."""
    light, errors = wiener.light, []
    power, observer = light.power.numpy(), torch.from_numpy(spectral.observer(light.wavelengths)).float()
    matrix = torch.from_numpy(spectral.chart_matrix(shapes.numpy(), light.wavelengths, power))
    plane = camsim.Camera.load("mono").replace(noise={"read": wiener.noise / 20})  # white is under 20
    camera, white = wiener.camera(shapes), (shapes @ light.power).max()
    for i, cube in enumerate(cubes):
        raw = camera.capture_spectra(cube[None], torch.Generator().manual_seed(i)) * white / 20
        channels = solvers.restore(raw, camsim.Camera.load("grbg"), "adaptive").transpose(0, 1)
        xyz = mix(matrix, 20 * solvers.restore(channels, plane, "wiener").transpose(0, 1))
        errors.append(float(metrics.delta_e(xyz, mix(observer * light.power, cube[None]), observer @ light.power)))
    return np.mean(errors)


@app.command
@torch.no_grad()
def sensitivity(cubes: list[Path] | None = None) -> None:
    """Table 5.1 and the means of Table 5.2, beside curves found by autograd. Without cubes, they are rendered.

    The thesis does not say whether a narrower curve passes less light, so its tables are given both ways.
    """
    tables = ("5.1: green width", "5.2: fixed", "5.2: thesis's optimum")
    row(
        "SNR",
        *tables,
        *(f"{name}, equal light" for name in tables),
        "Wiener: thesis",
        "grid",
        "autograd",
        "s",
        "curves",
    )
    row(*["---"] * 12)
    for snr in (10, 15, 20, 25, 30, 40):
        recipe = design.SensitivityRecipe(snr=snr, data={"folders": [str(cube) for cube in cubes or ()]})
        light = curves.Light(recipe)
        seen, unseen = recipe.data.cubes(light.wavelengths)
        wiener, cells = SpatioSpectralWiener(light, seen, snr), []
        for equal in (False, True):
            widths = range(5, 101, 5)
            cells.append(widths[np.argmin([by_wiener(wiener, thesis_shapes(light, w, equal), seen) for w in widths])])
            greens = 50, curves.THESIS_GREEN.get(snr, 50)
            cells += [by_pipeline(wiener, thesis_shapes(light, green, equal), unseen) for green in greens]
        start, result = time.process_time(), design.design_sensitivity(recipe)
        theirs, ours = (result.scores[name]["Delta E"] for name in ("standard", "designed"))
        cells += [theirs, by_wiener(wiener, thesis_shapes(light, cells[0]), unseen), ours, time.process_time() - start]
        row(snr, *cells, result.notes[-1].partition(": ")[2])


if __name__ == "__main__":
    app()
