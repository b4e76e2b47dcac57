"""What to try when a dump's length does not suit the layout that was given."""

from camsim.io.raw.packing import row_bytes
from camsim.model.schema import RawLayout

#: How an error ends if `inspect` can help.
OR_INSPECT = "; or run `camsim inspect` on it"
# The (bits, packing) and the sizes that are suggested when a dump's length does not fit.
_FORMS = ((8, "none"), (16, "none"), (10, "mipi"), (12, "mipi"), (14, "mipi"))
_COMMON_SIZES = (
    *((640, 480), (1280, 720), (1280, 800), (1280, 960), (1124, 1364), (1600, 1200), (1600, 1300), (1920, 1080)),
    *((2560, 1440), (2592, 1944), (2688, 1520), (3280, 2464), (3840, 2160), (4056, 3040)),
)
# The multiples of bytes to which suggested strides are rounded up.
_ALIGNMENTS = (16, 32, 64, 128, 256)
# Any other stride is suggested up to this multiple of a row, plus this many bytes. More suggests more by chance.
_LONGEST_STRIDE, _STRIDE_SLACK = 1.25, 64
# Up to this many spare rows are suggested as margins.
_MOST_MARGIN = 64
# Suggestions are listed by rank, to which padding adds 1. These are for several frames, margins, and another height.
_RANK_FRAMES, _RANK_MARGINS, _RANK_HEIGHT = 1.5, 2, 4
# How many of them an error lists.
_MOST_SUGGESTIONS = 4
# Spare bytes up to this share of a frame are suggested as a header.
_MOST_HEADER = 0.05


def fitting_layouts(length: int, size: tuple[int, int] | None) -> list[str]:
    """Flags under which `length` bytes are whole frames, the plainest first."""
    found = []
    for width, height in (size,) if size else _COMMON_SIZES:
        for bits, packing in _FORMS:
            needed = row_bytes(width, bits, packing)
            flags = f"--size {width}x{height} --bits " + {8: "8", 16: "10..16"}.get(bits, f"{bits} --packing mipi")
            strides = {needed, *(-(-needed // n) * n for n in _ALIGNMENTS)}  # rounded up
            if size and length % height == 0 and needed < length // height < _LONGEST_STRIDE * needed + _STRIDE_SLACK:
                strides.add(length // height)
            for stride in strides:
                rows, spare = divmod(length, stride)
                padded = flags + (f" --stride {stride}" if stride > needed else "")
                if not spare and rows % height == 0:
                    frames = f" ({rows // height} frames)" if rows > height else ""
                    found.append(((stride > needed) + _RANK_FRAMES * (rows > height), padded + frames))
                elif not spare and size and 0 < rows - height <= _MOST_MARGIN:
                    margins = f"{padded} --rows-above/--rows-below adding to {rows - height}"
                    found.append((_RANK_MARGINS + (stride > needed), margins))
                elif not spare and size and stride == needed and height / 2 <= rows <= 2 * height:
                    found.append((_RANK_HEIGHT, flags.replace(f"x{height} ", f"x{rows} ")))
    return [flags for _, flags in sorted(found)]


def other_layouts(length: int, layout: RawLayout) -> str:
    """The end of an error: flags that would fit."""
    other_sizes = fitting_layouts(length, None) if layout.size else []
    fits = (fitting_layouts(length, layout.size) + other_sizes)[:_MOST_SUGGESTIONS]
    fix = f"these would fit: {' | '.join(dict.fromkeys(fits))}" if fits else "check --size"
    return fix + OR_INSPECT


def about_spare_bytes(length: int, each: int, layout: RawLayout) -> str:
    """The end of an error, where `length` bytes are not whole frames of `each`: the likely causes, with their flags."""
    count, spare = divmod(length, each)
    causes = []
    # Headers of single frames come before the first too, unless the offset has passed that one.
    header, left = divmod(spare + layout.offset, max(count, 1))
    if count > 1 and not left and header <= _MOST_HEADER * each and layout.offset in (0, header):
        causes.append(f"if each frame has a header, pass --offset {header} --frame-stride {each + header}")
    if count and spare <= _MOST_HEADER * each:
        causes.append(f"if it has {'just one' if causes else 'a'} header, pass --offset {layout.offset + spare}")
    if count:
        causes.append(f"if it was cut short, --frame-stride {each} reads its whole frames ({count})")
    else:
        causes.append("if it was cut short, capture it again")
    return "; ".join([*causes, f"if not, {other_layouts(length, layout)}"])
