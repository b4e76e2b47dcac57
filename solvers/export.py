"""`direct` or `fast` for one camera as an ONNX model."""

import copy
import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import nn

from camsim.atomic import atomic
from camsim.errors import InputError, needs_extra
from camsim.model.camera import Camera, camera_tensor
from camsim.model.noise import noise_of, noise_table, read_pattern
from camsim.model.sensor import Crosstalk
from solvers.benchmark import rendered_frame
from solvers.methods.direct import Direct
from solvers.methods.fast import Fast
from solvers.methods.triples import Polarised
from solvers.restoration import find_solver, frozen_plan, prepare
from solvers.runtime.plan import Settings

if TYPE_CHECKING:
    from onnx import ModelProto

# The oldest operator set that torch's exporter writes without converting. TensorRT 8.6 and later read it.
_OPSET = 18
# ONNX Runtime must give the module's own result this closely.
_AGREEMENT = 2e-3


def export_onnx(path: Path, camera: Camera, method: str, gain: float = 1.0) -> float:
    """Write the model, whose input "raw" is (N, 1, H, W) from 0 to 1 and whose output "image" is (N, bands, H, W).

    Returns:
        The largest difference between the model in ONNX Runtime and `restore`, on a rendered frame.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime's own builds would send some
    with needs_extra("onnx", f"{path}: writing ONNX"):
        import onnx
        import onnxruntime
        import onnxscript  # noqa: F401
    if camera.optics.varies:
        raise InputError(
            "its blur varies across the frame, which a model of free size cannot follow; give optics.defocus"
        )
    library, solver = prepare(camera, method, gain=gain), find_solver(method, camera, camera_tensor(camera).data)
    if not isinstance(solver.colour if isinstance(solver, Polarised) else solver, Direct | Fast):
        raise InputError(f"{method} is not a plain network for this camera; export direct or fast, for a colour mosaic")
    module = frozen_plan(_in_numbers(camera), solver, Settings(gain=gain))
    if not module.convolves():
        module = frozen_plan(_in_numbers(camera), solver, Settings(gain=gain, insists=True))
    if not module.convolves():
        raise InputError("its solve is singular, so it has no convolution; give the camera some [noise]")
    try:
        model = _traced(module)
    except torch.onnx.OnnxExporterError:
        raise InputError("this camera's solve could not be traced; upgrade onnxscript, or give it less blur") from None
    facts = {"bands": list(camera.bands), "tile": camera.tile, "method": method, "camera": camera.file.plain()}
    onnx.helper.set_model_props(model, {"camsim": json.dumps({"format": 1, **facts})})
    # Of another size and count than was traced, so that a size that the graph had fixed would show.
    data, raw = model.SerializeToString(), rendered_frame(camera, (94, 128)) / gain
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    result = torch.from_numpy(onnxruntime.InferenceSession(data, options).run(["image"], {"raw": raw.numpy()})[0])
    if not (result - module(raw)).abs().max() <= _AGREEMENT * result.abs().max().clamp_min(1):
        raise InputError("ONNX Runtime does not reproduce it; upgrade onnx, onnxscript and onnxruntime")
    with atomic(path) as temporary:
        temporary.write_bytes(data)
    return float((result - library(raw)).abs().max())


def _in_numbers(camera: Camera) -> Camera:
    """The same camera, with stages that do not share its `sensor`.

    Given a module that appears twice, the exporter traces stand-ins for all, and their prepared solves are not found.
    """
    plain = copy.deepcopy(camera)
    if camera.sensor is not None:
        plain.crosstalk = Crosstalk(camera.crosstalk.matrix())
        plain.noise = noise_of(noise_table(camera.noise), read_pattern(camera.noise))
    return plain


def _traced(module: nn.Module) -> "ModelProto":
    free = torch.export.Dim.DYNAMIC
    with torch.no_grad(), _quiet():
        module(example := torch.zeros(2, 1, 101, 139))  # the graph then holds the constants, and not their making
        program = torch.onnx.export(
            module,
            (example,),
            input_names=["raw"],
            output_names=["image"],
            dynamic_shapes=({0: free, 2: free, 3: free},),
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for value in (*model.graph.input, *model.graph.output):
        for axis, name in ((0, "N"), (2, "H"), (3, "W")):
            value.type.tensor_type.shape.dim[axis].dim_param = name
    # The exporter records the source lines, with the paths of this machine, that made each node.
    for item in (model.graph, *model.graph.node, *model.graph.input, *model.graph.output):
        del item.metadata_props[:]
    del model.graph.value_info[:]
    return model


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own internals, which a user can do nothing about."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
