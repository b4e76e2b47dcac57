"""Mosaics saved as ordinary pictures."""

import re
from pathlib import Path

from camsim.io.pictures.images import decode
from camsim.io.pictures.pnm import find_images, read_pnm
from camsim.io.pictures.tiff import find_pages, read_page
from camsim.io.raw.container import Container, Shape, Stored

# The chunks that mark an animated PNG or WebP.
_SEVERAL = rb"^\x89PNG.*?\0\0\0\x08acTL|^RIFF....WEBPVP8X.*?ANIM"


class Picture(Container):
    """PNG, WebP and BMP."""

    def read(self, index: int) -> Stored:
        data = self.path.read_bytes()
        if re.search(_SEVERAL, data[:4096], re.DOTALL) or (data[:4] == b"\x89PNG" and b"IEND\xaeB`\x82\x89PNG" in data):
            raise self.refusal("holds several pictures; save each by itself, or all as a TIFF")
        return Stored(decode(self.path, turn=False), byte_order="big")


class Jpeg(Picture):
    def read(self, index: int) -> Stored:
        return super().read(index).with_note("JPEG compression blurs a mosaic's sites together; use PNG")


class Pgm(Container):
    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        self._images, self.fault = find_images(path)
        self.count = len(self._images)

    def read(self, index: int) -> Stored:
        image = self._images[index]
        return Stored(read_pnm(self.path, image), largest=image.largest, byte_order="big", order_in_doubt=image.binary)


class Tiff(Container):
    def __init__(self, path: Path, shape: Shape | None) -> None:
        super().__init__(path, shape)
        self._pages = find_pages(path)
        self.count, self.fault = len(self._pages.offsets), self._pages.fault

    def read(self, index: int) -> Stored:
        page = read_page(self.path, self._pages, index)
        return Stored(
            page.pixels,
            largest=page.largest,
            byte_order="big" if page.big_endian else "little",
            orientation=page.orientation,
            notes=self._pages.notes,
        )
