"""Camera makers' own raw formats, through LibRaw."""

from functools import partial

import numpy as np
import rawpy

from camsim.errors import check_size
from camsim.imaging.color import SRGB_TO_XYZ
from camsim.io.pictures.exif import Exif, read_exif
from camsim.io.raw.container import Container, Stored, colour_tables, cover, four_colour_tables, mono_tables

SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".erf", ".iiq", ".kdc", ".mef", ".mos", ".mrw"),
    *(".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
}
# From LibRaw's flip codes to TIFF's orientations.
_ORIENTATIONS = {1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}
#: The first bytes of those that are not TIFFs: Olympus, Panasonic, Fujifilm, Minolta,
#: Sigma, Phase One, and two of Canon's.
SIGNATURE = rb"IIR[OS]\x08\0|MMOR\0\0|IIU\0.\0\0\0|FUJIFILM|\0MRM\0|FOVb|IIII.waR|II.\0\0\0HEAPCCDR|....ftypcrx "


class LibRaw(Container):
    may_state_tile = True

    def _opened(self) -> rawpy.RawPy:
        try:
            with self.path.open("rb") as file:
                raw = rawpy.imread(file)
            raw.unpack()
        except (rawpy.LibRawFileUnsupportedError, rawpy.NotSupportedError):
            raise self.refusal(
                "is of no camera and compression that LibRaw supports; upgrade rawpy, or convert it to DNG"
            ) from None
        return raw

    def read(self, index: int) -> Stored:
        with self._opened() as raw:
            check_size(self.path, raw.sizes.raw_height, raw.sizes.raw_width)
            if raw.raw_type != rawpy.RawType.Flat or raw.raw_pattern is None:
                raise self.refusal("is already demosaicked, or never was a mosaic; develop it with a raw converter")
            pixels, (rows, columns) = raw.raw_image_visible.copy(), raw.raw_pattern.shape
            sites, names = raw.raw_colors_visible[:rows, :columns], raw.color_desc.decode()
            mono = raw.num_colors == 1
            sites = np.zeros_like(sites) if mono else sites
            tile = ["".join(names[i] for i in row) for row in sites]
            black = np.array(raw.black_level_per_channel, float)[sites]
            if mono or set("".join(tile)) == set("RGB"):
                tables = mono_tables() if mono else colour_tables(tile)
                gains = np.array(raw.camera_whitebalance[:3])
                tables["color"] = {} if mono else _colour(gains, raw.rgb_xyz_matrix[:3])
            else:
                tables = four_colour_tables(tile, names, raw.rgb_xyz_matrix, np.array(raw.camera_whitebalance))
            tables["levels"] = {"black": float(black.max()), "white": float(raw.white_level)}
            if not mono and (tops := _saturation(raw, names, float(black.max()))):
                tables["levels"]["saturation"] = tops
            if raw.num_colors == 3 and "matrix" not in tables.setdefault("color", {}):
                tables["color"] |= _hidden_matrix(raw)
            exif = read_exif(self.path) | _exif(raw)
            notes = () if raw.sizes.pixel_aspect == 1 else ("its pixels are not square, and are left as they are",)
            orientation = _ORIENTATIONS.get(raw.sizes.flip, 1)
        black = cover(black, pixels.shape)
        return Stored(pixels[None], tables, black=black, orientation=orientation, notes=notes, exif=exif)


def _saturation(raw: rawpy.RawPy, names: str, black: float) -> dict[str, float]:
    """The maker's linearity limit for each filter, where it lies under white."""
    tops = {}
    for name, level in zip(names[: raw.num_colors], raw.camera_white_level_per_channel or (), strict=False):
        if (black + raw.white_level) / 2 < level < raw.white_level:
            tops[name] = float(level)
    return tops


def _exif(raw: rawpy.RawPy) -> Exif:
    """EXIF values from LibRaw. Empty with older releases of rawpy, which do not expose them."""
    if (other := getattr(raw, "other", None)) is None:
        return {}
    facts = {"ExposureTime": other.shutter_speed, "ISOSpeedRatings": round(other.iso_speed)}
    facts |= {"FNumber": round(other.aperture, 1), "FocalLength": other.focal_length}
    if other.timestamp is not None and other.timestamp.year > 1970:
        facts["DateTimeOriginal"] = other.timestamp.strftime("%Y:%m:%d %H:%M:%S")
    return {name: value for name, value in facts.items() if value}


def _colour(gains: np.ndarray, to_camera: np.ndarray) -> dict[str, list]:
    """`to_camera` is from XYZ under daylight. Its rows are scaled so that balanced grey stays grey."""
    table = {}
    if gains.max() > gains.min() > 0:
        table["white_balance"] = (gains / gains[1]).tolist()
    if np.linalg.matrix_rank(to_camera) == 3:
        from_srgb = to_camera @ SRGB_TO_XYZ
        table["matrix"] = np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True)).tolist()
    return table


def _hidden_matrix(raw: rawpy.RawPy) -> dict[str, list]:
    """For some cameras LibRaw does not expose its colour matrix, so fit it between its raw and sRGB renderings."""
    linear = partial(
        raw.postprocess, half_size=True, gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True
    )
    spaces = (rawpy.ColorSpace.raw, rawpy.ColorSpace.sRGB)
    own, srgb = (linear(output_color=space)[::3, ::3].reshape(-1, 3) for space in spaces)
    unclipped = ((srgb > 0) & (srgb < 65535)).all(1)
    matrix, _, rank, _ = np.linalg.lstsq(own[unclipped].astype(float), srgb[unclipped].astype(float), rcond=None)
    return {"matrix": matrix.T.round(3).tolist()} if rank == 3 and not np.allclose(matrix, np.eye(3), atol=0.01) else {}
