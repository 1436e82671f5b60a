"""CP tensor decomposition by approximate simultaneous diagonalization."""

from ._labelled import LabelledTensor
from ._warnings import ConvergenceWarning, DegeneracyWarning
from .cp._cpd import cp_init, cpd
from .cp._model import CPModel
from .diagnostics._bound import cramer_rao_bound
from .diagnostics._consistency import core_consistency
from .diagnostics._match import factor_match_score
from .diagnostics._rank import RankSelection, select_rank
from .diagnostics._residuals import explained_variance, residual_per_slice
from .diagonalization import JEVDResult, jevd
from .experiments._compare import Comparison, compare
from .files._load import load
from .files._model import load_model

__version__ = "0.1.0"

__all__ = [
    "CPModel",
    "Comparison",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "JEVDResult",
    "LabelledTensor",
    "RankSelection",
    "compare",
    "core_consistency",
    "cp_init",
    "cpd",
    "cramer_rao_bound",
    "explained_variance",
    "factor_match_score",
    "jevd",
    "load",
    "load_model",
    "residual_per_slice",
    "select_rank",
]
