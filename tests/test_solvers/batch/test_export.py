"""ONNX models, run in ONNX Runtime."""

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import camsim
from camsim.errors import InputError
from solvers import prepare, restore

from helpers import camera, decibels, scene, seeded

LENS = {"defocus": [0.5, 0.0, -0.5, 1.0], "coma": 1.0}
BOARD = camera(
    "rgbir-4x4",
    noise={"shot": 2e-4, "read": 2e-3},
    levels={"black": 64, "white": 4095},
    corrections={"defects": [[3, 4], [60, 2]]},
)
# From the operator table of onnx-tensorrt 10.
TENSORRT = """Abs Add And AveragePool Cast Clip Concat Constant ConstantOfShape Conv ConvTranspose DepthToSpace
DequantizeLinear Div Einsum Equal Exp Expand Floor Gather GatherElements GatherND Gemm Greater GreaterOrEqual
LeakyRelu Less LessOrEqual Log MatMul Max MaxPool Min Mod Mul Neg Not Or Pad Pow QuantizeLinear Range Reciprocal
ReduceMax ReduceMean ReduceMin ReduceSum Relu Reshape Resize Round ScatterElements ScatterND Shape Sigmoid Sign Slice
Softmax SpaceToDepth Split Sqrt Squeeze Sub Tanh Tile TopK Transpose Unsqueeze Where"""


def run(path, frame):
    """Its outputs, once it has been found to hold nothing that TensorRT refuses or misreads."""
    nodes = onnx.load(path).graph.node
    assert {node.op_type for node in nodes} <= set(TENSORRT.split())
    fields = [field for node in nodes for field in node.attribute]
    assert {field.s for field in fields if field.name == "reduction"} <= {b"none"}
    assert not [field for field in fields if field.name == "equation" and (b"." in field.s or field.s.count(b",") > 1)]
    session = onnxruntime.InferenceSession(path)
    return session.run(None, {session.get_inputs()[0].name: np.asarray(frame)})


@pytest.mark.parametrize(
    ("name", "method", "tables"),
    [
        ("rgbir-4x4", "fast", {"corrections": {"defects": [[3, 4], [70, 2]], "shading": [[[0.8, 1.0, 0.7]] * 2] * 4}}),
        ("x-trans", "direct", {"sensor": {"full_well": 1e4, "read_noise": 100}, "bands": list("BGR")}),
        ("quad-hdr", "direct", {"noise": {"shot": 1e-4, "read": 1e-3}}),
        ("rggb", "direct", {"optics": {"defocus": [3.5] * 3}, "noise": {"shot": 1e-3, "read": 1e-2}}),
    ],
)
def test_an_exported_model_gives_the_same_image_at_any_size(cli, name, method, tables):
    lens = camera(name, **tables)
    lens.save("camera.toml")
    cli("export", "--camera", "camera.toml", "--method", method, "-o", "model.onnx")
    with open("model.onnx", "rb") as file:
        data = file.read()
    assert b"site-packages" not in data and b"plan.py" not in data
    session = onnxruntime.InferenceSession(data)
    assert session.get_inputs()[0].shape == ["N", 1, "H", "W"]
    for count, height, width in ((1, 48, 48), (3, 67, 91), (1, 96, 50)):
        raw = lens(1.4 * scene(len(lens.bands), height, width).expand(count, -1, -1, -1), seeded())
        assert np.allclose(run("model.onnx", raw)[0], restore(raw, lens, method), atol=1e-4)


def test_what_cannot_be_exported_is_refused(cli):
    camera(optics={"lens": LENS}).save("lens.toml")
    assert "varies across the frame" in cli("export", "--camera", "lens.toml", "-o", "a.onnx", status=1)
    assert "direct, fast" in cli("export", "--camera", "rggb", "--method", "unrolled", "-o", "a.onnx", status=2)
    with pytest.raises(InputError, match="float32"):
        prepare(camera(), "direct").half()


def test_a_model_takes_a_gain_for_each_band(cli):
    BOARD.save("camera.toml")
    flags = ("--method", "direct", "--gain", "32,32,32,1", "--fixed", "--size", "150x90")
    cli("export", "--camera", "camera.toml", *flags, "-o", "night.onnx")
    raw = BOARD(scene(4, 90, 150) * torch.tensor([0.03, 0.03, 0.03, 1])[:, None, None], seeded())
    assert np.allclose(run("night.onnx", raw)[0], restore(raw, BOARD, "direct", gain=(32, 32, 32, 1)), atol=1e-4)


@pytest.mark.parametrize(("visible", "infrared"), [(1, 1), (0, 1), (0, 0.002)], ids=["day", "night", "no light"])
def test_codes_go_in_and_the_commands_pictures_come_out(cli, visible, infrared):
    BOARD.save("camera.toml")
    light = 0.5 * scene(4, 64, 96) * torch.tensor([visible] * 3 + [infrared])[:, None, None]
    camsim.write_raw("a.png", BOARD(light, seeded()), BOARD)
    common = ("--camera", "camera.toml", "--method", "direct")
    cli("export", *common, "--develop", "--sample", "a.png", "-o", "model.onnx")
    cli("restore", "a.png", *common, "-o", "out")
    colour, infrared = run("model.onnx", cv2.imread("a.png", -1).astype(np.int32)[None, None])
    assert colour.dtype == np.uint8 and infrared.shape == (1, 64, 96, 1)
    assert np.abs(colour[0, ..., ::-1] - cv2.imread("out/a.png").astype(int)).max() <= 3
    assert np.abs(infrared[0, ..., 0] - cv2.imread("out/a_ir.png", 0).astype(int)).max() <= 3


def test_int8_takes_the_inner_layers_and_loses_little(cli):
    BOARD.save("camera.toml")
    cli("export", "--camera", "camera.toml", "--int8", "--fixed", "--size", "128x96", "-o", "model.onnx")
    graph, truth = onnx.load("model.onnx").graph, scene(4, 96, 128)
    assert [side.dim_value for side in graph.input[0].type.tensor_type.shape.dim] == [1, 1, 96, 128]
    quantised = {node.output[0] for node in graph.node if node.op_type == "DequantizeLinear"}
    layers = [node.input[1] in quantised for node in graph.node if node.op_type == "Conv"]
    assert not layers[0] and not layers[-1] and sum(layers) >= 4
    raw = BOARD(truth, seeded())
    assert (
        decibels(torch.from_numpy(run("model.onnx", raw)[0]), truth)
        > decibels(restore(raw, BOARD, "fast"), truth) - 0.15
    )
