"""Two fast paths of a CUDA device: encoding JPEG on the card, and replaying the pipeline as a graph."""

import logging
import os
from collections.abc import Callable

import cv2
import numpy as np
import torch
from torch import Tensor

from camsim.devices import is_out_of_memory
from camsim.io.pictures.images import JPEG_QUALITY, turns
from solvers.kernels.paths import SWITCH, FastPath, agree

logger = logging.getLogger("camsim")


def encodes_jpeg(device: torch.device) -> bool:
    return device.type == "cuda" and CARD_JPEG.works(device)


def jpeg(picture: Tensor, orientation: int = 1) -> np.ndarray:
    """Encode (H, W, 3) on the GPU as an upright JPEG file. All work on `picture`, on any stream, must have finished."""
    from torchvision.io import encode_jpeg  # late: it takes a second to load

    transposed, flips = turns(orientation)
    # On a stream of its own, it does not wait for the frames that were queued after this one.
    with torch.cuda.stream(torch.cuda.Stream(picture.device)):
        planes = picture.permute(2, 1, 0) if transposed else picture.permute(2, 0, 1)
        return encode_jpeg(planes.flip(flips).contiguous(), JPEG_QUALITY).cpu().numpy()


def _example(device: torch.device) -> list[Tensor]:
    """The centres of four coloured squares. Two encoders agree on those to within a few codes."""
    colours = np.array([[(200, 40, 40), (40, 200, 40)], [(40, 40, 200), (128, 128, 128)]], np.uint8)
    picture = colours.repeat(32, 0).repeat(32, 1)
    if CARD_JPEG.works(device):
        decoded = cv2.imdecode(jpeg(torch.from_numpy(picture).to(device)), cv2.IMREAD_COLOR)
        picture = np.asarray(decoded, np.uint8)[..., ::-1]
    return [torch.from_numpy(picture[16::32, 16::32] // 4)]


CARD_JPEG = FastPath("the card's JPEG encoder", _example)


#: Calls before a CUDA graph is recorded. Recording costs two more runs and a wait, too much for only a few batches.
PLAIN_RUNS = 4


class Replay:
    """Calls `function` directly for the first `PLAIN_RUNS` inputs of a shape in a row, and then as a CUDA graph.

    The results are overwritten by the next call, so copy them on the same stream.
    """

    def __init__(self, function: Callable[..., tuple[Tensor, ...]]) -> None:
        self._function, self._possible, self._runs = function, os.environ.get(SWITCH) != "off", 0
        self._shapes: list[torch.Size] = []
        self._graph: torch.cuda.CUDAGraph | None = None
        self._inputs: tuple[Tensor, ...] = ()
        self._outputs: tuple[Tensor, ...] = ()

    @property
    def is_recorded(self) -> bool:
        return self._graph is not None

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        shapes = [tensor.shape for tensor in inputs]
        if self._graph is None:
            self._runs = self._runs + 1 if shapes == self._shapes else 1
            self._shapes = shapes
            if self._possible and self._runs > PLAIN_RUNS:
                self._record(inputs)
        if self._graph is None or shapes != self._shapes:  # such as the last, shorter batch
            return self._function(*inputs)
        for slot, tensor in zip(self._inputs, inputs, strict=True):
            slot.copy_(tensor)
        self._graph.replay()
        return self._outputs

    def _record(self, inputs: tuple[Tensor, ...]) -> None:
        graph, slots, stream = torch.cuda.CUDAGraph(), tuple(tensor.clone() for tensor in inputs), torch.cuda.Stream()
        try:
            # Run once first: libraries allocate workspaces per stream, which is not allowed during recording.
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                expected = self._function(*slots)
                # Reading and writing threads go on meanwhile, and must not break the recording.
                with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
                    outputs = self._function(*slots)
                # Zero the outputs, so that the comparison detects any kernel that the graph failed to capture.
                for output in outputs:
                    output.zero_()
                graph.replay()
                if not all(agree(*pair) for pair in zip(outputs, expected, strict=True)):
                    raise RuntimeError("its replay gave other values")
        except RuntimeError as error:
            self._possible = False
            cause = "out of memory" if is_out_of_memory(error) else str(error).partition("\n")[0]
            logger.warning("running without a CUDA graph: %s", cause)
        else:
            self._graph, self._inputs, self._outputs = graph, slots, outputs
        torch.cuda.current_stream().wait_stream(stream)
