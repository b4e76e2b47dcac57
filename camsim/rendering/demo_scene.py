"""The demo's scene: a colour chart, fine text, foliage, ink that IR sees through, and a highlight."""

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.imaging.color import decode_srgb
from camsim.rendering.synthetic import texture

#: The regions to show enlarged: picture name, top, left and side.
CLOSE_UPS = (("", 24, 246, 64), ("", 190, 60, 64), ("ir", 120, 256, 80), ("", 222, 356, 80))

_CHART = (
    "735244 c29682 627a9d 576c43 8580b1 67bdaa d67e2c 505ba6 c15a63 5e3c6c 9dbc40 e0a32e "
    "383d96 469449 af363c e7c71f bb5695 0885a1 f3f3f2 c8c8c8 a0a0a0 7a7a79 555555 343434"
)
_FINE = 3


def demo_scene() -> Tensor:
    """(1, 4, 320, 480): R, G, B and IR in linear light. The highlight goes past 1."""
    rng, canvas = np.random.default_rng(7), np.empty((320 * _FINE, 480 * _FINE, 4), np.uint8)
    canvas[:] = (112, 104, 98, 120)

    def box(left: int, top: int, right: int, bottom: int, ink: tuple[int, ...]) -> None:
        canvas[top * _FINE : bottom * _FINE, left * _FINE : right * _FINE, : len(ink)] = ink

    def write(text: str, left: int, base: int, height: int, ink: tuple[int, ...], bands: slice = slice(4)) -> None:
        mask, font, weight = np.zeros(canvas.shape[:2], np.uint8), cv2.FONT_HERSHEY_SIMPLEX, max(2, height // 4)
        scale = cv2.getFontScaleFromHeight(font, height * _FINE, weight)
        cv2.putText(mask, text, (left * _FINE, base * _FINE), font, scale, (255,), weight)
        canvas[mask > 127, bands] = ink

    box(12, 12, 228, 158, (22, 22, 24, 30))
    for index, code in enumerate(_CHART.split()):
        left, top, rgb = 17 + 35 * (index % 6), 17 + 35 * (index // 6), tuple(bytes.fromhex(code))
        box(left, top, left + 31, top + 31, (*rgb, rgb[0] if index >= 18 else int(rng.integers(110, 225))))
    box(240, 12, 468, 208, (226, 222, 210, 222))
    for base, height, ink in (
        (38, 15, (25, 25, 25)),
        (56, 11, (190, 30, 40)),
        (70, 9, (30, 50, 160)),
        (82, 7, (25, 25, 25)),
        (93, 6, (25, 25, 25)),
    ):
        write("Sharp colour and IR from one raw"[: 300 // height], 248, base, height, (*ink, 40))
    box(250, 112, 458, 198, (40, 44, 120))
    write("Dye hides", 262, 146, 22, (235, 190, 50), slice(3))
    write("IR sees", 262, 170, 30, (45,), slice(3, 4))

    box(0, 170, 232, 320, (18, 30, 14, 90))
    for _ in range(2600):
        shade = rng.uniform(0.35, 1)
        green = rng.uniform((60, 125, 30), (125, 170, 65))
        leaf = [*(shade * green), 130 + 115 * shade]
        centre, axes = rng.uniform((0, 176), (228, 320)) * _FINE, (rng.uniform(18, 42), rng.uniform(6, 15))
        cv2.ellipse(canvas, (tuple(centre), axes, rng.uniform(0, 180)), leaf, -1)
    y, x = np.indices(canvas.shape[:2]) / _FINE
    star = (np.hypot(x - 290, y - 264) < 44) & (np.sin(20 * np.arctan2(y - 264, x - 290)) > 0)
    canvas[star] = (225, 225, 225, 215)
    ball = np.hypot(x - 404, y - 264) < 46
    canvas[ball] = (235, 130, 40, 225)

    scene = decode_srgb(torch.from_numpy(canvas).permute(2, 0, 1) / 255)
    glow = np.exp(-(np.hypot(x - 394, y - 254) ** 2) / 900)
    scene = scene * torch.from_numpy(np.where(ball, 0.25 + 1.3 * glow, 1)) + torch.from_numpy(3 * glow**5)
    scene = torch.nn.functional.avg_pool2d(scene[None].float(), _FINE)
    return scene * torch.from_numpy(1 + 0.025 * texture(rng, 320, 480))
