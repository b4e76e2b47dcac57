"""A camera's parameters, learned or changed, written back into the tables of its file."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from camsim.model.leak import Leak
from camsim.model.noise import noise_table
from camsim.model.optics_table import BLUR_KEYS, sorted_blurs
from camsim.model.physical import LEAK_RANGES, SENSOR_RANGES
from camsim.model.response import SpectralCrosstalk
from camsim.model.schema import CameraFile
from camsim.model.sheet import MOST_LEAK, LeakTable
from camsim.model.values import current

if TYPE_CHECKING:
    from camsim.model.camera import Camera


def written_back(camera: "Camera", file: CameraFile) -> CameraFile:
    """`file`, which `camera` was built from, with the parameters as they are now."""
    tables = file.plain()
    if isinstance(camera.crosstalk, SpectralCrosstalk):
        curves = tables["curves"]["filters"]
        rows = current(camera.crosstalk.curves.clamp(0, 1), [curves[name] for name in camera.filters])
        curves |= dict(zip(camera.filters, rows, strict=True))
    else:
        rows = current(camera.crosstalk.weights, list(file.responses().values()))
        if rows != list(file.responses().values()):
            tables["cfa"]["filters"] = file.cfa.filters | dict(zip(camera.filters, rows, strict=True))
            tables["cfa"].pop("extinction", None)  # the rows now hold it
        if (gain := camera.crosstalk.gain) != file.cfa.gain:
            tables["cfa"]["gain"] = gain.item() if isinstance(gain, Tensor) else float(gain)
    for key, blur in sorted_blurs(camera.optics.blurs, file.optics)[0].items():
        tables["optics"][key] = blur and BLUR_KEYS[key].value(blur, tables["optics"][key])
    for key, written in tables.get("sensor", {}).items():
        values = getattr(camera.sensor, key).clamp(*SENSOR_RANGES[key])
        each = isinstance(written, dict)
        values = current(values, [written[name] for name in camera.filters] if each else written)
        tables["sensor"][key] = dict(zip(camera.filters, values, strict=True)) if each else values
    if camera.leak is not None and file.leak is not None:
        tables["leak"] |= _leak_table(camera.leak, file.leak)
    noise, derived = noise_table(camera.noise), file.sensor_noise()
    if derived:  # those follow the sensor's figures
        changed = {key: value for key, value in noise.items() if value != file.noise_values()[key]}
        kept = {key: value for key, value in (tables.pop("noise", {}) | changed).items() if key not in derived}
        tables |= {"noise": kept} if kept else {}
    elif noise != file.noise_values():
        tables["noise"] = noise | {"poisson": noise["poisson"] or None}
    return CameraFile.check(tables, "camera")


def _leak_table(leak: Leak, written: LeakTable) -> dict[str, Any]:
    shares, points = leak.share.clamp(0, MOST_LEAK), written.share
    if isinstance(points, list):
        places, before = zip(*points, strict=True)
        table = {"share": [list(point) for point in zip(places, current(shares, before), strict=True)]}
    else:
        table = {"share": current(shares[0], points)}
    for key in ("chief_ray_angle", "stack_height") if leak.varies else ():
        table[key] = current(getattr(leak, key).clamp(*LEAK_RANGES[key]), getattr(written, key))
    return table
