"""Raw to image: the exact solve, priors, iterative and unrolled solvers, guided restoration and fusion."""

from camsim.lazy import exports

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = exports(__name__, __file__)
