"""`camsim export`."""

import os
from pathlib import Path

from camsim.atomic import refuse_existing
from camsim.commands.common import Layout, Output, given, naming, say
from camsim.errors import InputError, UsageError
from solvers.methods.catalogue import check_method


def export(
    *,
    camera: str,
    output: Output,
    method: str = "fast",
    sample: Path | None = None,
    gain: str | None = None,
    fixed: bool = False,
    develop: bool = False,
    int8: bool = False,
    layout: Layout | None = None,
    overwrite: bool = False,
) -> None:
    """Write a method for one camera as an ONNX model, to run in ONNX Runtime or TensorRT.

    Its input "raw" is float (N, 1, H, W), 0 at black and 1 at white. Its output "image" is linear (N, bands, H, W).

    Args:
        camera: a camera file or preset.
        output: the model, MODEL.onnx.
        method: direct, fast, or a weights file of either.
        sample: a typical raw frame. The model is tuned to its brightness, and to its noise if the camera has none.
        gain: how many times too dark the frames are: one number, or one for each band, such as 16,16,16,1 at night.
        fixed: take one frame, of the size of --size or of the sample.
        develop: take the sensor's codes, and give 8-bit pictures, exposed as the sample asks. It implies --fixed.
        int8: run the inner layers of fast in 8 bits.
        overwrite: replace the model if it exists.
    """
    check_method(method, names=("direct", "fast"))
    flags = given(layout)
    if sample is None and (develop or set(flags) - ({"size"} if fixed else set())):
        cause = "--develop takes its levels and exposure from" if develop else "the layout flags describe"
        raise UsageError(f"{cause} --sample; give a typical frame")
    if fixed and sample is None and "size" not in flags:
        raise UsageError("--fixed needs a size; pass --size WxH, or --sample")
    stated = None if gain is None else _gains(gain)
    import torch

    from camsim.io.raw.file import RawFile, coded_frame
    from camsim.model.camera import Camera
    from camsim.model.schema import RawLayout
    from solvers.batch.export import Board, export_onnx
    from solvers.batch.metering import estimate_settings, meter
    from solvers.batch.options import Options

    refuse_existing(output, overwrite, camera, sample, method if os.path.isfile(method) else None)
    gains: tuple[float, ...] = (1.0,)
    known, board = Camera.load(camera), Board(int8=int8)
    if sample is not None:
        frame = coded_frame(RawFile(sample, known, **flags), 0)
        if develop and frame.pixels.dtype.kind != "u":
            raise InputError(f"{sample}: holds floats, and --develop takes codes; give a frame as the sensor sends it")
        solve_settings = estimate_settings(frame, is_fading=develop)
        raw = torch.from_numpy(frame.normalized(frame.pixels))[None, None]
        known, gains = solve_settings.camera, solve_settings.gains
        look = meter(frame, Options(look="finished")).develop_settings(solve_settings)
        board = Board(frame.pixels.shape if fixed or develop else None, look if develop else None, int8, raw)
        for note in (*frame.notes, *solve_settings.notes):
            say(f"{sample}: {note}", error=True)
    else:
        if size := RawLayout.check(flags, "--size").size:
            board = Board((size[1], size[0]), int8=int8)
        if not known.file.states_noise():
            say(
                f"{camera}: has no [noise], so the model will not denoise; pass --sample with a typical frame",
                error=True,
            )
    gains = stated or gains
    with naming(camera, output):
        difference = export_onnx(output, known, method, gains[0] if len(gains) == 1 else gains, board)
    say(f"Wrote {output}. In ONNX Runtime, it is within {difference:.1g} of camsim on a rendered frame (RMS).")
    # Explain an RMS difference from `restore` that is larger than this.
    notable = 0.002
    if difference > notable and not int8:
        say("This camera's blur or noise needs a wider window than a convolution has, so camsim itself uses FFTs.")


def _gains(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(number) for number in text.split(","))
    except ValueError:
        raise UsageError(f"--gain {text}: is not a list of numbers; write it as 4, or as 16,16,16,1") from None
