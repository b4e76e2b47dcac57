"""Restore many files: reading, solving and writing overlap, and a killed run resumes.

`run.Batch` takes each frame through these modules, as `options.Options` asks:

1. `jobs` orders the files into sequences, and makes a `Job` for each frame or burst.
2. `intake` reads frames ahead as `FrameTask`s, and skips those that `ledger` finds in an earlier run's report.
3. `metering` measures exposure, white balance and noise, and `sequence` smooths them over time. `diagnostics` adds
   notes if the frame does not fit its camera file.
4. `engine` moves groups of frames to the device and back, and retries with less when memory runs out.
5. `pipeline` runs on the device: levels, defects, the solve, developing and quantising.
6. `writers` writes the files and the frame's record in the report, or sends the picture into a pipe.

`workers` sizes the thread pools and the queues. `export` is separate: it writes a method as an ONNX model.
"""

from camsim.lazy import exports

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = exports(__name__, __file__)
