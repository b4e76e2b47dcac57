"""Identify a file's format by its first bytes. Names are often wrong: capture tools call anything `.raw`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from camsim.errors import InputError

_HEAD = 4096

# A dump may begin with any pixels, so each pattern is long enough not to match by chance.
_PATTERNS = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "TIFF": rb"II\*\0...\0|MM\0\*\0|II\+\0\x08\0\0\0|MM\0\+\0\x08\0\0",
    "PGM": rb"P[2356](?:\s|#[^\r\n]*[\r\n])+\d+(?:\s|#[^\r\n]*[\r\n])+\d+[\s#]",
    "NumPy": rb"\x93NUMPY",
    "MATLAB 7.3": rb"MATLAB 7\.3 MAT",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM....\0\0\0\0..\0\0[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "JPEG": rb"\xff\xd8\xff(?:[\xe0-\xef]..[A-Za-z]{4}|\xdb\0[\x43\x84]|\xfe\0)",
    "ZIP": rb"PK\x03\x04.\0",
    "gzip": rb"\x1f\x8b\x08[\0-\x1f]....[\0\x02\x04][\0-\x0d\xff]",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7-Zip": rb"7z\xbc\xaf\x27\x1c",
    "RAR": rb"Rar!\x1a\x07",
    "tar": rb".{257}ustar",
    "HDF5": rb"\x89HDF\r\n\x1a\n",
    "GIF": rb"GIF8[79]a",
    "OpenEXR": rb"\x76\x2f\x31\x01\x02",
    "Radiance HDR": rb"#\?(?:RADIANCE|RGBE)",
    "PFM": rb"P[Ff]\s+\d+\s+\d+\s+-?\d",
    "PBM": rb"P[14]\s+(?:#[^\n]*\n)*\d+\s+\d+\s",
    "PAM": rb"P7\s+(?:#|WIDTH|HEIGHT|DEPTH)",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51\0",
    "JPEG XL": rb"\0\0\0\x0cJXL ",
    "MP4 or HEIF": rb"\0\0..ftyp",
    "AVI": rb"RIFF....AVI ",
    "Matroska": rb"\x1a\x45\xdf\xa3",
    "YUV4MPEG": rb"YUV4MPEG2 ",
    "DICOM": rb".{128}DICM",
    "XISF": rb"XISF0100",
    "Magic Lantern MLV": rb"MLVI\x34\0\0\0",
    "Phantom CINE": rb"CI\x2c\0",
    "ROS bag": rb"#ROSBAG V",
    "MCAP": rb"\x89MCAP0\r\n",
    "PDF": rb"%PDF-",
    "Git LFS pointer": rb"version https://git-lfs",
    "HTML or XML": rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml))",
}
# How decoders say that they lack a codec.
_UNSUPPORTED = re.compile(
    r"not supported|unsupported|not a known COMPRESSION|requires the '\w+' package", re.IGNORECASE
)


def identify(path: Path, first: Mapping[str, bytes] | None = None) -> str | None:
    """The name of the file's format; None if it has no known header. `first` are a reader's own patterns, by name."""
    with reading(path), path.open("rb") as file:
        head = file.read(_HEAD)
    patterns = (*(first or {}).items(), *_PATTERNS.items())
    return next((name for name, pattern in patterns if re.match(pattern, head, re.DOTALL)), None)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any exception raised while decoding a file into a one-line `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # decoders raise many kinds on a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            raise InputError(
                f"{path}: is stored in a way that is not supported ({cause!r}); save it uncompressed"
            ) from None
        raise InputError(f"{path}: is damaged or cut short ({cause!r}); copy or save it again") from None
