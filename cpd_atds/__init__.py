"""CP tensor decomposition by approximate simultaneous diagonalization."""

from ._warnings import ConvergenceWarning, DegeneracyWarning

__version__ = "0.1.0"

__all__ = ["ConvergenceWarning", "DegeneracyWarning"]
