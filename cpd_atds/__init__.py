"""CP tensor decomposition by approximate simultaneous diagonalization."""

from ._labelled import LabelledTensor
from ._warnings import ConvergenceWarning, DegeneracyWarning
from .analysis._bound import cramer_rao_bound
from .analysis._consistency import core_consistency
from .analysis._leverage import leverage
from .analysis._match import factor_match_score
from .analysis._preprocess import PreprocessedTensor, preprocess
from .analysis._project import Scores, project
from .analysis._rank import RankSelection, select_rank
from .analysis._residuals import explained_variance, residual_per_slice
from .analysis._scatter import scatter_mask
from .analysis._split_half import SplitHalf, split_half
from .cp._cpd import cp_init, cpd
from .cp._model import CPModel, load_model
from .diagonalization import JEVDResult, jevd
from .experiments._compare import Comparison, compare
from .files._load import load

__version__ = "0.1.0"

__all__ = [
    "CPModel",
    "Comparison",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "JEVDResult",
    "LabelledTensor",
    "PreprocessedTensor",
    "RankSelection",
    "Scores",
    "SplitHalf",
    "compare",
    "core_consistency",
    "cp_init",
    "cpd",
    "cramer_rao_bound",
    "explained_variance",
    "factor_match_score",
    "jevd",
    "leverage",
    "load",
    "load_model",
    "preprocess",
    "project",
    "residual_per_slice",
    "scatter_mask",
    "select_rank",
    "split_half",
]
