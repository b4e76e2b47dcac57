"""A DNG's tags, by the names that its specification gives them."""

from typing import Any

import numpy as np
import tifffile

_CODES = {
    "Orientation": 274,
    "CFARepeatPatternDim": 33421,
    "CFAPattern": 33422,
    "DNGVersion": 50706,
    "DNGBackwardVersion": 50707,
    "CFAPlaneColor": 50710,
    "CFALayout": 50711,
    "LinearizationTable": 50712,
    "BlackLevelRepeatDim": 50713,
    "BlackLevel": 50714,
    "BlackLevelDeltaH": 50715,
    "BlackLevelDeltaV": 50716,
    "WhiteLevel": 50717,
    "DefaultScale": 50718,
    "DefaultCropOrigin": 50719,
    "DefaultCropSize": 50720,
    "ColorMatrix1": 50721,
    "ColorMatrix2": 50722,
    "CameraCalibration1": 50723,
    "CameraCalibration2": 50724,
    "AnalogBalance": 50727,
    "AsShotNeutral": 50728,
    "AsShotWhiteXY": 50729,
    "BaselineExposure": 50730,
    "LinearResponseLimit": 50734,
    "CalibrationIlluminant1": 50778,
    "CalibrationIlluminant2": 50779,
    "ActiveArea": 50829,
    "AsShotICCProfile": 50831,
    "CurrentICCProfile": 50833,
    "ColorimetricReference": 50879,
    "CameraCalibrationSignature": 50931,
    "ProfileCalibrationSignature": 50932,
    "ProfileHueSatMapData1": 50938,
    "ProfileToneCurve": 50940,
    "ForwardMatrix1": 50964,
    "ForwardMatrix2": 50965,
    "SubTileBlockSize": 50974,
    "RowInterleaveFactor": 50975,
    "ProfileLookTableData": 50982,
    "OpcodeList1": 51008,
    "OpcodeList2": 51009,
    "OpcodeList3": 51022,
    "NoiseProfile": 51041,
    "BaselineExposureOffset": 51109,
    "DefaultUserCrop": 51125,
    "ProfileGainTableMap": 52525,
    "ColorMatrix3": 52531,
    "RGBTables": 52543,
    "ProfileGainTableMap2": 52544,
    "ColumnInterleaveFactor": 52547,
}
_RATIONAL, _SIGNED_RATIONAL = 5, 10


class Tags:
    """Looks tags up in the raw image's page, and then in the file's first page. The file must stay open."""

    def __init__(self, file: tifffile.TiffFile, page: tifffile.TiffPage) -> None:
        self._file, self._page = file, page

    def _find(self, name: str) -> Any:
        return self._page.tags.get(_CODES[name]) or self._file.pages.first.tags.get(_CODES[name])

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
