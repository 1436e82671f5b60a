"""CP tensor decomposition by approximate simultaneous diagonalization."""

from ._labelled import LabelledTensor
from ._version import __version__ as __version__
from ._warnings import ConvergenceWarning, DegeneracyWarning
from .analysis._bootstrap import Intervals, bootstrap
from .analysis._bound import cramer_rao_bound
from .analysis._consistency import core_consistency
from .analysis._cross_validate import CrossValidation, cross_validate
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
from .cp._noise import Noise
from .diagonalization import JEVDResult, jevd
from .experiments._compare import Comparison, compare
from .files._load import load
from .report._review import Review, review

__all__ = [
    "CPModel",
    "Comparison",
    "ConvergenceWarning",
    "CrossValidation",
    "DegeneracyWarning",
    "Intervals",
    "JEVDResult",
    "LabelledTensor",
    "Noise",
    "PreprocessedTensor",
    "RankSelection",
    "Review",
    "Scores",
    "SplitHalf",
    "bootstrap",
    "compare",
    "core_consistency",
    "cp_init",
    "cpd",
    "cramer_rao_bound",
    "cross_validate",
    "explained_variance",
    "factor_match_score",
    "jevd",
    "leverage",
    "load",
    "load_model",
    "preprocess",
    "project",
    "residual_per_slice",
    "review",
    "scatter_mask",
    "select_rank",
    "split_half",
]
