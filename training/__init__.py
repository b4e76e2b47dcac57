"""Fit things: the trainer here, cameras in `training.calibration`, and designs in `training.design`."""

from camsim.lazy import exports

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = exports(__name__, __file__)
