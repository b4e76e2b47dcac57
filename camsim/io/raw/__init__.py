"""Reading and writing raw files. Every file is read in the same three steps:

1. `formats` chooses a container by the file's first bytes. The container gives the samples and their metadata.
2. `merge` combines the metadata with the flags and the camera file, and refuses a conflict.
3. `reader` cuts out the picture (`geometry`), and checks the data against that description (`storage`, `levels`).
"""

from camsim.io.raw.coded import CodedFrame, Knees
from camsim.io.raw.formats import RAW_SUFFIXES
from camsim.io.raw.reader import RawReader
from camsim.io.raw.writer import write_raw

__all__ = ["RAW_SUFFIXES", "CodedFrame", "Knees", "RawReader", "write_raw"]
