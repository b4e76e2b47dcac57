"""Restore many files: reading, solving and writing overlap, and a killed run resumes.

`run.Batch` takes each frame through four stages, as `options.Options` asks:

1. Plan. `jobs` makes a `Job` for each frame or burst, in the sequences that `order` finds in the files' names.
2. Read. `intake` loads jobs ahead as `FrameTask`s, and gives each a `SolveRequest`: the frame and its settings.
   `metering` measures those, `sequence` smooths them over time, and `diagnostics` notes what does not fit the camera.
3. Solve. `engine` moves groups of requests to the device, and brings each back as `Finished`; `gpu` has its CUDA paths.
   `pipeline` is what runs there: levels, defects, the solve, and then `products`, the samples of each file.
4. Write. `writers` stores those, or sends them into a pipe. `ledger` records it, so that a later run can skip it.

`export` is separate: it writes a method as an ONNX model.
"""

from camsim.lazy import exports

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = exports(__name__, __file__)
