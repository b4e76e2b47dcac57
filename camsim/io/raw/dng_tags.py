"""A DNG's tags, by the names that its specification gives them."""

from typing import Any

import numpy as np
import tifffile

_RATIONAL, _SIGNED_RATIONAL = 5, 10


class Tags:
    """Looks tags up in the raw image's page, and then in the file's first page. The file must stay open."""

    def __init__(self, file: tifffile.TiffFile, page: tifffile.TiffPage) -> None:
        self._file, self._page = file, page

    def _find(self, name: str) -> Any:
        code = tifffile.TIFF.TAGS[name]
        return self._page.tags.get(code) or self._file.pages.first.tags.get(code)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def data(self, name: str) -> bytes:
        """As stored; empty if the tag is absent."""
        if (tag := self._find(name)) is None:
            return b""
        self._file.filehandle.seek(tag.valueoffset)
        return self._file.filehandle.read(tag.valuebytecount)

    def numbers(self, name: str, default: Any = ()) -> np.ndarray:
        """The tag's values as a flat array of floats."""
        if (tag := self._find(name)) is None:
            return np.array(default, float).ravel()
        if tag.dtype in (_RATIONAL, _SIGNED_RATIONAL):  # tifffile reads only half of a long list of fractions
            kind = self._file.byteorder + ("u4" if tag.dtype == _RATIONAL else "i4")
            numerators, denominators = np.frombuffer(self.data(name), kind).reshape(-1, 2).T
            return numerators / np.where(denominators, denominators, 1)
        return np.array(list(tag.value) if isinstance(tag.value, bytes) else tag.value, float).ravel()

    def integers(self, name: str, default: Any = ()) -> list[int]:
        return [round(value) for value in self.numbers(name, default).tolist()]
