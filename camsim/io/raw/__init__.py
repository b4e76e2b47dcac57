"""Raw files. Each takes one way through:

1. `formats` chooses its container by its first bytes. A container gives samples and the facts that it states.
2. `merge` sets those beside the flags and the camera file, and refuses a conflict.
3. `reader` cuts out the picture (`geometry`), and checks the data against the result (`storage`, `levels`).
"""

from camsim.io.raw.coded import CodedFrame, Knees
from camsim.io.raw.formats import RAW_SUFFIXES
from camsim.io.raw.reader import RawReader
from camsim.io.raw.writer import write_raw

__all__ = ["RAW_SUFFIXES", "CodedFrame", "Knees", "RawReader", "write_raw"]
