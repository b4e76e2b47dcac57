"""`camsim export`."""

import os
from pathlib import Path

from camsim.atomic import refuse_existing
from camsim.commands.common import Layout, Output, given, naming, say
from camsim.errors import UsageError
from solvers.choices import check_method

# A model that is further than this from `restore` is worth a word.
_NOTABLE = 0.01


def export(
    *,
    camera: str,
    output: Output,
    method: str = "fast",
    sample: Path | None = None,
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
        overwrite: replace the model if it exists.
    """
    check_method(method, names=("direct", "fast"))
    if sample is None and given(layout):
        raise UsageError("the layout flags describe --sample; give a frame, or drop them")
    from camsim.analysis.frames import RawFile
    from camsim.model.camera import Camera
    from solvers.export import export_onnx
    from solvers.restoration import exposure_gain, with_noise

    refuse_existing(output, overwrite, camera, sample, method if os.path.isfile(method) else None)
    known, gain = Camera.load(camera), 1.0
    if sample is not None:
        frame = RawFile(sample, known, **given(layout))[0]
        known = with_noise(frame.raw, frame.camera)
        gain = exposure_gain(frame.raw, known)
        for note in frame.notes:
            say(f"{sample}: {note}", error=True)
    elif not known.file.states_noise():
        say(f"{camera}: has no [noise], so the model will not denoise; pass --sample with a typical frame", error=True)
    with naming(camera, output):
        difference = export_onnx(output, known, method, gain)
    say(f"Wrote {output}. In ONNX Runtime, it is within {difference:.1g} of camsim on a rendered frame.")
    if difference > _NOTABLE:
        say("This camera's noise or blur needs a wider window than a convolution has, so camsim itself uses FFTs.")
