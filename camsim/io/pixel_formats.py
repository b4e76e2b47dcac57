"""Parse GenICam, V4L2 and libcamera format names into a packing, a depth and a tile. This does not import torch."""

import re
from dataclasses import dataclass
from typing import Any

from camsim.choices import DEPTHS
from camsim.errors import UsageError
from camsim.model.tiles import VENDOR_TILES

_BAYER = {"RG": "RGGB", "GR": "GRBG", "GB": "GBRG", "BG": "BGGR"}
#: V4L2's four-character codes, in which case matters, by the names of their constants.
_FOURCC = {"GREY": "Y8", "RGGB": "SRGGB8", "GRBG": "SGRBG8", "GBRG": "SGBRG8", "BA81": "SBGGR8"}
_FOURCC |= {f"{start}{bits}": f"S{tile}{bits}" for start, tile in _BAYER.items() for bits in (10, 12, 14, 16)}
_FOURCC |= {"BA10": "SGRBG10", "BA12": "SGRBG12", "BYR2": "SBGGR16"}
_FOURCC |= {
    f"p{letter}{depth}": f"S{tile}{bits}P"
    for letter, tile in zip("RgGB", _BAYER.values(), strict=True)
    for depth, bits in (("AA", 10), ("CC", 12), ("EE", 14))
}
_FOURCC |= {f"PC1{letter}": f"{tile}_PISP_COMP1" for letter, tile in zip("RGgB", _BAYER.values(), strict=True)}
_FOURCC |= {"PC1M": "MONO_PISP_COMP1"}
_PISP = re.compile(r"(?:MONO|([RGB]{4}))(?:16)?_PISP_COMP1|(?:V4L2_PIX_FMT_)?PISP_COMP1_(?:MONO|([RGB]{4}))")
_GENICAM = re.compile(r"(?:PIXELFORMAT_?|PFNC_)?(?:MONO|BAYER_?(RG|GR|GB|BG))_?(8|10|12|14|16)_?(|P|PACKED|PMSB)")
_LINUX = re.compile(r"(?:V4L2_PIX_FMT_)?(?:GREY|(?:Y|R|S([RGBI]{4}))(8|10|12|14|16))(|P|_CSI2P|B|BPACK|_BE)")
_GENICAM_PACKINGS = {"": "none", "P": "lsb", "PACKED": "gige", "PMSB": "msb"}
_LINUX_PACKINGS = {"": "none", "_BE": "none", "P": "mipi", "_CSI2P": "mipi", "B": "msb", "BPACK": "msb"}


@dataclass(frozen=True)
class PixelFormat:
    """`layout` holds keys of the `[raw]` table. `tile` is its top-left 2x2, and None for a format of plain grey."""

    name: str
    layout: dict[str, Any]
    tile: str | None


def pixel_format(name: str) -> PixelFormat:
    """Parse a name. "12p" in a GenICam name is a plain stream of bits, but "12P" in a Linux name is MIPI packing."""
    spelt = name.strip().strip("'").replace(" -BE", "_BE")
    spelt = _FOURCC.get(spelt, _FOURCC.get(spelt.upper(), spelt)).upper()
    if found := _GENICAM.fullmatch(spelt):
        tile, bits, packing = _BAYER.get(found[1]), int(found[2]), _GENICAM_PACKINGS[found[3]]
    elif found := _LINUX.fullmatch(spelt):
        tile, bits, packing = found[1], int(found[2] or 8), _LINUX_PACKINGS[found[3]]
    elif found := _PISP.fullmatch(spelt):
        tile, bits, packing = found[1] or found[2], 16, "pisp"
    if not found or bits not in DEPTHS.get(packing, (bits,)) or tile not in (None, *_BAYER.values(), *VENDOR_TILES):
        raise UsageError(
            f"--pixel-format {name}: is not a raw format that camsim knows; use a GenICam name such as BayerRG12p or "
            "Mono10Packed, a V4L2 one such as SRGGB10P or pRAA, RGGB_PISP_COMP1,"
            " or give --packing and --bits"
        )
    layout: dict[str, Any] = {"bits": bits, "packing": packing}
    return PixelFormat(name, layout | ({"byte_order": "big"} if spelt.endswith("_BE") else {}), tile)
