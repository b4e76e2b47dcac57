"""Scene to raw: optics, sensor, `Camera`, colour, metrics, files and presets."""

from camsim.lazy import exports

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = exports(__name__, __file__)
