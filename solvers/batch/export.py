"""`direct` or `fast` for one camera as an ONNX model."""

import copy
import json
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor, nn

from camsim.atomic import atomic
from camsim.errors import InputError, needs_extra
from camsim.model.camera import Camera, camera_tensor
from camsim.model.noise import noise_of, noise_table
from camsim.model.schema import LevelsTable
from camsim.model.sensor import Crosstalk, through_knees
from camsim.rendering.developing import displayed, encoded, pick
from camsim.rendering.night import Night
from camsim.rendering.synthetic import rendered_frame
from camsim.rendering.views import Views
from solvers.batch.metering import DevelopSettings
from solvers.methods.direct import Direct
from solvers.methods.fast import Fast
from solvers.methods.three_bands import Polarised
from solvers.runtime.frontend import NARROWEST, Gain, band_gains
from solvers.runtime.plan import Plan, Settings
from solvers.runtime.restoration import find_solver, frozen_plan, prepare

if TYPE_CHECKING:
    from onnx import ModelProto


@dataclass(frozen=True)
class Board:
    """Options for a model that runs on an embedded board.

    Attributes:
        size: the height and width of its one frame; by default any, and any number of frames.
        look: with it, codes go in and 8-bit pictures come out. This needs a `size`, and a camera with levels.
        int8: whether the network's inner layers take 8 bits.
        sample: a typical raw frame, (1, 1, H, W), added to the rendered frames that calibrate the 8-bit ranges.
    """

    size: tuple[int, int] | None = None
    look: DevelopSettings | None = None
    int8: bool = False
    sample: Tensor | None = None


class _Developing(nn.Module):
    """Codes (1, 1, H, W) to the pictures of `camsim restore`, each (1, H, W, C) of 8 bits."""

    def __init__(self, plan: nn.Module, camera: Camera, look: DevelopSettings) -> None:
        super().__init__()
        self.plan, self.look, self.views, self.night = plan, look, Views.of(camera), Night.of(camera)
        self.levels = cast(LevelsTable, camera.file.levels)

    def forward(self, codes: Tensor) -> list[Tensor]:
        levels, look, pictures = self.levels, self.look, []
        linear = codes.float() if levels.knees is None else through_knees(codes.float(), levels.knees)
        image = self.views.channels(self.plan(((linear - levels.black) / (levels.white - levels.black)).clamp_max(1)))
        gains = (look.balance * look.exposure)[None]
        for name, bands in self.views.parts.items():
            part, gain = pick(image, bands), pick(gains, bands)
            if not name and self.night is not None and look.night is not None:
                infrared = [self.night.infrared]
                part = self.night.faded(part, pick(image, infrared), gain, pick(gains, infrared), look.night[None])
            shown = displayed(part, gain, look.matrix if len(bands) == 3 else None)
            picture = (encoded(shown, look.headroom[bands[0]], finished=True) * 255).round()
            pictures.append(picture.permute(0, 2, 3, 1).to(torch.uint8))
        return pictures

    def codes(self, raw: Tensor) -> Tensor:
        levels = self.levels
        linear = raw * (levels.white - levels.black) + levels.black
        knees = None if levels.knees is None else [(value, code) for code, value in levels.knees]
        return (linear if knees is None else through_knees(linear, knees)).round().clamp_min(0).int()


def export_onnx(path: Path, camera: Camera, method: str, gain: Gain = 1.0, board: Board | None = None) -> float:
    """Write the model. Unless it develops, "raw" is (N, 1, H, W) from 0 to 1, and "image" is (N, bands, H, W).

    Returns:
        The RMS difference between the model in ONNX Runtime and `restore`, on a rendered frame, as a share of white.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime's own builds would send some
    with needs_extra("onnx", f"{path}: writing ONNX"):
        import onnx
        import onnxruntime  # noqa: F401
        import onnxscript  # noqa: F401
    board, gains = board or Board(), band_gains(gain, camera)
    if board.size is not None and min(board.size) < NARROWEST:
        raise InputError(f"a model's frames are at least {NARROWEST}x{NARROWEST}; correct --size")
    module: nn.Module = _convolving(camera, method, gains)
    library, names, white = prepare(camera, method, gain=gains), ("raw", ["image"]), 1.0
    # The frame size at which a model of free size is checked and calibrated. It differs from the traced size, so the
    # check fails if the graph has fixed the size.
    checked = (142, 176)
    size, feed = board.size or checked, lambda raw: raw
    if board.look is not None:
        developing = _Developing(module, camera, board.look)
        module, library = developing, _Developing(library, camera, board.look)
        names, white, feed = ("codes", [name or "picture" for name in developing.views.parts]), 255.0, developing.codes
    frame = feed(rendered_frame(camera, size, [1 / each for each in gains]))
    try:
        model = _traced(module, frame if board.size else None, *names)
    except torch.onnx.OnnxExporterError:
        raise InputError("this camera's solve could not be traced; upgrade onnxscript, or give it less blur") from None
    result, expected = _run(model, frame), _flat(module(frame))
    # ONNX Runtime must give the module's own result this closely, as a share of white; or within this many codes.
    agreement, codes_apart = 2e-3, 2
    allowed = codes_apart if board.look else agreement * expected.abs().max().clamp_min(1)
    if not (result - expected).abs().max() <= allowed:
        raise InputError("ONNX Runtime does not reproduce it; upgrade onnx, onnxscript and onnxruntime")
    if board.int8:
        # The 8-bit ranges are calibrated on frames with these shares of the usual light.
        calibrated_lights = (0.2, 0.5, 1.0, 2.0)
        frames = [rendered_frame(camera, size, [light / each for each in gains]) for light in calibrated_lights]
        frames += [board.sample] if board.sample is not None and board.size in (None, board.sample.shape[2:]) else []
        model = _quantised(model, [feed(each) for each in frames])
        result = _run(model, frame)
    facts = {"bands": list(camera.bands), "tile": camera.tile, "method": method, "camera": camera.file.plain()}
    onnx.helper.set_model_props(model, {"camsim": json.dumps({"format": 1, **facts, "gains": gains})})
    with atomic(path) as temporary:
        temporary.write_bytes(model.SerializeToString())
    return float((result - _flat(library(frame))).square().mean().sqrt()) / white


def _convolving(camera: Camera, method: str, gains: Gain) -> Plan:
    if camera._varies:
        raise InputError(
            "its blur or leak varies across the frame, which one convolution cannot follow; give uniform ones"
        )
    solver = find_solver(method, camera, camera_tensor(camera).data)
    if not isinstance(solver.colour if isinstance(solver, Polarised) else solver, Direct | Fast):
        raise InputError(f"{method} is not a plain network for this camera; export direct or fast, for a colour mosaic")
    for insists in (False, True):
        plan = frozen_plan(_without_shared_sensor(camera), solver, Settings(gain=gains, insists=insists))
        if plan.convolves():
            return plan
    raise InputError("its solve is singular, so it has no convolution; give the camera some [noise]")


def _flat(outputs: Tensor | Sequence[Tensor]) -> Tensor:
    return torch.cat([each.flatten().float() for each in ([outputs] if isinstance(outputs, Tensor) else outputs)])


def _run(model: "ModelProto", frame: Tensor) -> Tensor:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    # A CPU without VNNI would saturate sums of 8-bit products.
    options.add_session_config_entry("session.x64quantprecision", "1")
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return _flat([torch.from_numpy(each) for each in session.run(None, {model.graph.input[0].name: frame.numpy()})])


def _quantised(model: "ModelProto", frames: list[Tensor]) -> "ModelProto":
    """With quantise and dequantise nodes before the inner convolutions: symmetric, as TensorRT wants them.

    Unmixing amplifies rounding, and the head and tail carry the picture's own detail, so those stay in float.
    """
    import onnx
    from onnxruntime import quantization

    shapes = {tensor.name: tensor.dims for tensor in model.graph.initializer}
    layers = [(node, shapes.get(node.input[1])) for node in model.graph.node if node.op_type.startswith("Conv")]
    # An inner layer has at least this many input and output channels. The solve, the head and the tail have fewer on
    # one side.
    inner_channels = 32
    # The kernel size also excludes the solve, whose kernels are wider than the network's.
    inner = [node.name for node, dims in layers if dims and min(dims[:2]) >= inner_channels and dims[2] in (2, 3)]
    if not inner:
        raise InputError("--int8 is for a network's inner layers, and this method has none; drop it, or export fast")
    feeds = iter([{model.graph.input[0].name: frame.numpy()} for frame in frames])
    options = {"ActivationSymmetric": True, "QuantizeBias": False, "DedicatedQDQPair": True}
    with tempfile.TemporaryDirectory() as folder, _quiet():
        onnx.save(model, path := Path(folder, "model.onnx"))
        quantization.quantize_static(
            path,
            path,
            SimpleNamespace(get_next=lambda: next(feeds, None)),
            nodes_to_quantize=inner,
            op_types_to_quantize=["Conv", "ConvTranspose"],
            per_channel=True,
            extra_options=options | {"OpTypesToExcludeOutputQuantization": ["Conv", "ConvTranspose"]},
        )
        return onnx.load(path)


def _without_shared_sensor(camera: Camera) -> Camera:
    """The same camera, with crosstalk and noise as plain numbers, so that these stages do not share its `sensor`.

    If a module appears twice, the exporter traces proxies of all modules, and their cached solves are then not found.
    """
    plain = copy.deepcopy(camera)
    if camera.sensor is not None:
        plain.crosstalk = Crosstalk(camera.crosstalk.matrix())
        plain.noise = noise_of(noise_table(camera.noise), camera.noise._read_pattern())
    return plain


def _traced(module: nn.Module, fixed: Tensor | None, source: str, outputs: list[str]) -> "ModelProto":
    """Trace `module` for inputs shaped like `fixed`, or if that is None, for raw frames of any size."""
    free = torch.export.Dim.DYNAMIC
    # The oldest operator set that torch's exporter writes without converting. TensorRT reads it from version 10.
    opset = 18
    with torch.no_grad(), _quiet():
        # Run once first, so that the graph holds the cached constants and not the code that computes them.
        module(example := torch.zeros(2, 1, 101, 139) if fixed is None else fixed)
        program = torch.onnx.export(
            module.eval(),
            (example,),
            input_names=[source],
            output_names=outputs,
            dynamic_shapes=({0: free, 2: free, 3: free},) if fixed is None else None,
            opset_version=opset,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for value in (*model.graph.input, *model.graph.output) if fixed is None else ():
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
