"""Record a function's launches once as a CUDA graph, and replay them for each later frame."""

import logging
import os
from collections.abc import Callable

import torch
from torch import Tensor

from camsim.devices import is_out_of_memory
from solvers.kernels.paths import SWITCH, agree

logger = logging.getLogger("camsim")

#: Recording costs two more runs and a wait, which a few like batches would not pay back.
PLAIN_RUNS = 4


class Replay:
    """Calls `function` plainly for the first `PLAIN_RUNS` inputs of a shape in a row, and then as a CUDA graph.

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
            self._shapes, self._runs = shapes, 1 + self._runs * (shapes == self._shapes)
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
            # Libraries set up their workspaces per stream, which they may not do while it is recorded.
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                expected = self._function(*slots)
                # Reading and writing threads go on meanwhile, and must not break the recording.
                with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
                    outputs = self._function(*slots)
                # Blanked first, so that a launch that the graph has missed shows.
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
