"""Raw to image: the exact solve, priors, iterative and unrolled solvers, guided restoration and fusion."""

from solvers.core.exact import ExactSolve, expected_error
from solvers.core.problem import Problem, Solver
from solvers.defects import fix_defects
from solvers.evaluation import Evaluation, evaluate
from solvers.fusion.alignment import Alignment
from solvers.fusion.fuse import align, fuse
from solvers.guided.haze import dehaze
from solvers.guided.restoration import restore_guided, scale_map
from solvers.guided.scale_map import ScaleMapSettings
from solvers.kit.data_steps import SpectralStep, WeightedStep
from solvers.kit.priors import Bilateral, TotalVariation
from solvers.kit.schemes import ADMM, HalfQuadratic, PrimalDual, Scheme, State
from solvers.kit.steps import DataStep, Prior, Step
from solvers.methods.bayer import Adaptive, JointDeblur
from solvers.methods.direct import Direct, Penalty, Regularized, gradient_penalties
from solvers.methods.full import Full, PaperFull
from solvers.methods.unrolled import Unrolled
from solvers.methods.wiener import Wiener
from solvers.models import load_weights, save_weights
from solvers.restoration import best_method, exposure_gain, restore, with_noise
from solvers.tracing import Trace, trace

__all__ = [
    "ADMM",
    "Adaptive",
    "Alignment",
    "Bilateral",
    "DataStep",
    "Direct",
    "Evaluation",
    "ExactSolve",
    "Full",
    "HalfQuadratic",
    "JointDeblur",
    "PaperFull",
    "Penalty",
    "PrimalDual",
    "Prior",
    "Problem",
    "Regularized",
    "ScaleMapSettings",
    "Scheme",
    "Solver",
    "SpectralStep",
    "State",
    "Step",
    "TotalVariation",
    "Trace",
    "Unrolled",
    "WeightedStep",
    "Wiener",
    "align",
    "best_method",
    "dehaze",
    "evaluate",
    "expected_error",
    "exposure_gain",
    "fix_defects",
    "fuse",
    "gradient_penalties",
    "load_weights",
    "restore",
    "restore_guided",
    "save_weights",
    "scale_map",
    "trace",
    "with_noise",
]
