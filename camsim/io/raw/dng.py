"""DNG, read directly from its tags, because LibRaw cannot represent a 4x4 tile and gives no error for one."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from camsim.errors import check_size
from camsim.io.pictures.exif import read_exif
from camsim.io.raw.container import Container, Stored, Tables, colour_tables, cover, four_colour_tables, mono_tables
from camsim.io.raw.dng_colour import colour_table, illuminant_temperatures
from camsim.io.raw.dng_opcodes import read_opcodes
from camsim.io.raw.dng_tags import Tags

# Filter colours, indexed by their TIFF/EP codes.
_FILTERS = "RGBCMYW"
_NEWEST = [1, 7, 1, 0]
#: Tags that would change the picture and are not applied, with the value at which they do nothing.
_UNAPPLIED: dict[str, Any] = {"BaselineExposure": [0], "BaselineExposureOffset": [0], "LinearResponseLimit": [1]}
_UNAPPLIED |= {"DefaultUserCrop": [0, 0, 1, 1], "ColorimetricReference": [0]}
_UNAPPLIED |= dict.fromkeys(("ProfileHueSatMapData1", "ProfileLookTableData", "ProfileToneCurve", "ColorMatrix3"))
_UNAPPLIED |= dict.fromkeys(("ProfileGainTableMap", "ProfileGainTableMap2", "RGBTables"))
_UNAPPLIED |= dict.fromkeys(("AsShotICCProfile", "CurrentICCProfile"))


def tiff_flavour(path: Path) -> str:
    """One of "dng", "maker's" (another camera raw), "mosaic" (a TIFF that is tagged as CFA) and "plain"."""
    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        has_levels = "BlackLevel" in first.tags or "WhiteLevel" in first.tags
        if "DNGVersion" in first.tags or (has_levels and first.photometric == PHOTOMETRIC.CFA and len(file.pages) == 1):
            return "dng"
        file.filehandle.seek(8)
        if file.filehandle.read(3) == b"CR\x02":  # Canon
            return "maker's"
        if "Make" in first.tags and any(p.aspage().photometric == PHOTOMETRIC.CFA for p in first.pages or ()):
            return "maker's"
        return "mosaic" if first.photometric == PHOTOMETRIC.CFA else "plain"


class Dng(Container):
    may_state_tile = True

    def read(self, index: int) -> Stored:
        with tifffile.TiffFile(self.path) as file:
            if (needed := Tags(file, file.pages.first).integers("DNGBackwardVersion")) > _NEWEST:
                version = ".".join(map(str, needed))
                raise self.refusal(
                    f"needs a reader of DNG {version}, and this one knows 1.7.1; save it as an older DNG"
                )
            page, others = self._raw_page(file)
            tags = Tags(file, page)
            codes = pixels = self._samples(page, tags)
            if len(table := tags.numbers("LinearizationTable").astype(np.uint16)) and codes.dtype.kind != "f":
                pixels = table.take(codes, mode="clip")
            white = tags.numbers("WhiteLevel", [1 if page.dtype.kind == "f" else 2**page.bitspersample - 1])[0]
            top, left, bottom, right = tags.integers("ActiveArea", (0, 0, *pixels.shape))
            if not (0 <= top < bottom <= len(pixels) and 0 <= left < right <= pixels.shape[1]):
                raise self.refusal("has an ActiveArea outside its pixels; convert it again")
            pixels = pixels[top:bottom, left:right]
            black = _black(tags, pixels.shape)
            opcodes = read_opcodes(tags, codes, np.s_[top:bottom, left:right])
            crop, crop_notes = _default_crop(tags, pixels.shape)
            notes = [*opcodes.notes, *crop_notes]
            tables = mono_tables() if page.photometric != PHOTOMETRIC.CFA else _tile_tables(tags)
            if black.max() < 0:  # a camera file's black level cannot be negative, so shift everything up
                pixels = (pixels - black.max()).astype(np.float32)
                white -= black.max()
                black = black - black.max()
            tables |= {"levels": {"black": float(black.max()), "white": float(white)}, **_noise_table(tags)}
            plain = tables.get("bands") == list("RGB") and "filters" not in tables["cfa"]
            tables["color"] = colour_table(tags) if plain else tables.get("color", {})
            if opcodes.lateral and plain:
                tables["optics"] = {"lateral": opcodes.lateral}
            if others:
                notes.append(f"only the first of its {others + 1} raw images is read")
            if unapplied := _unapplied(tags):
                notes.append(f"these DNG tags are not applied: {', '.join(unapplied)}")
            return Stored(
                pixels[None],
                tables,
                black=black if black.size == 1 else np.broadcast_to(black, pixels.shape),
                gains=opcodes.gains,
                bad=opcodes.bad,
                crop=crop,
                orientation=tags.integers("Orientation", [1])[0],
                notes=tuple(notes),
                exif=read_exif(self.path),
            )

    def _raw_page(self, file: tifffile.TiffFile) -> tuple[Any, int]:
        """The raw image, and how many more the file has."""
        pages = [page.aspage() for top in file.pages for page in (top, *(top.aspage().pages or ()))]
        raws = [
            p for p in pages if p.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) and p.samplesperpixel == 1
        ]
        # Other subfile types are previews, masks and depth maps.
        page = next(
            (p for p in raws if not p.subfiletype), next((p for p in raws if p.photometric == PHOTOMETRIC.CFA), None)
        )
        if page is None:
            raise self.refusal("is already demosaicked, so there is nothing to restore; use the original raw")
        check_size(self.path, page.imagelength, page.imagewidth)
        if any(at + n > file.filehandle.size for at, n in zip(page.dataoffsets, page.databytecounts, strict=True)):
            raise self.refusal("is cut short; copy it again")
        return page, sum(not other.subfiletype and other is not page for other in raws)

    def _samples(self, page: tifffile.TiffPage, tags: Tags) -> np.ndarray:
        """The codes, each in its place on the sensor."""
        if tags.integers("CFALayout", [1]) != [1]:
            raise self.refusal("has staggered pixels, which are not supported; develop it with a raw converter")
        if tags.integers("SubTileBlockSize", [1, 1]) != [1, 1]:
            raise self.refusal("stores its pixels in sub-tile blocks, which are not supported; convert it again")
        pixels = page.asarray()
        for axis, name in enumerate(("RowInterleaveFactor", "ColumnInterleaveFactor")):
            if (fields := tags.integers(name, [1])[0]) > 1:  # every n-th line from 0 is stored first, then from 1
                stored_order = np.argsort(np.arange(pixels.shape[axis]) % fields, kind="stable")
                pixels = pixels.take(np.argsort(stored_order), axis)
        return pixels


def _black(tags: Tags, shape: tuple[int, ...]) -> np.ndarray:
    """The black level, in an array that broadcasts to the active area."""
    period = np.clip(tags.integers("BlackLevelRepeatDim", (1, 1)), 1, 64)
    pattern = cover(np.resize(tags.numbers("BlackLevel", [0]), period), shape)
    return pattern + tags.numbers("BlackLevelDeltaH", [0]) + tags.numbers("BlackLevelDeltaV", [0])[:, None]


def _default_crop(tags: Tags, shape: tuple[int, ...]) -> tuple[tuple[slice, slice] | None, list[str]]:
    left, top = tags.integers("DefaultCropOrigin", (0, 0))
    width, height = tags.integers("DefaultCropSize", (shape[1] - left, shape[0] - top))
    if not (0 <= top < top + height <= shape[0] + 1 and 0 <= left < left + width <= shape[1] + 1):
        return None, ["its default crop lies outside the picture, and is not applied"]
    if (top, left) == (0, 0) and height >= shape[0] and width >= shape[1]:
        return None, []
    return (slice(top, min(top + height, shape[0])), slice(left, min(left + width, shape[1]))), []


def _tile_tables(tags: Tags) -> Tables:
    """The bands and tile; empty for unknown filters, or non-RGB ones with no matrix. The tile starts at ActiveArea."""
    planes = np.reshape(tags.integers("CFAPattern"), tags.integers("CFARepeatPatternDim", (2, 2)))
    colours = tags.integers("CFAPlaneColor", (0, 1, 2))
    if set(planes.flat) == {0, 1, 2} and colours == [0, 1, 2]:
        return colour_tables(["".join("RGB"[plane] for plane in row) for row in planes])
    matrix = tags.numbers("ColorMatrix2", tags.numbers("ColorMatrix1"))
    if set(planes.flat) != set(colours) or max(colours) >= len(_FILTERS) or matrix.size != 3 * len(colours):
        return {}
    tile, names = ["".join(_FILTERS[colour] for colour in row) for row in planes], "".join(_FILTERS[c] for c in colours)
    neutral = tags.numbers("AsShotNeutral", np.ones(len(colours)))
    return four_colour_tables(tile, names, matrix.reshape(-1, 3), 1 / neutral.clip(1e-6))


def _noise_table(tags: Tags) -> Tables:
    """NoiseProfile gives the variance as scale * signal + offset, for all planes or for each."""
    profile = tags.numbers("NoiseProfile")
    if len(profile) < 2 or len(profile) % 2 or not np.isfinite(profile).all():
        return {}
    scale, offset = profile.reshape(-1, 2).mean(0)
    return {"noise": {"shot": scale, "read": math.sqrt(max(offset, 0))}} if 0 < scale < 1 and offset < 1 else {}


def _unapplied(tags: Tags) -> list[str]:
    names = [
        name
        for name, neutral in _UNAPPLIED.items()
        if name in tags and (neutral is None or tags.numbers(name).tolist() != neutral)
    ]
    if "ColorMatrix2" in tags and not all(illuminant_temperatures(tags)):
        names.append("ColorMatrix2")
    if (tags.numbers("DefaultScale", (1, 1)) != 1).any():
        names.append("DefaultScale")
    return names
