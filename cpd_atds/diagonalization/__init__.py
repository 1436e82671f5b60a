"""Simultaneous diagonalization of a (K, n, n) tuple: `jevd`, and the pieces of ATDS."""

from ._cadzow import cadzow
from ._dodo import dodo, is_simultaneously_diagonalizable
from ._jevd import jevd
from ._pcd import pcd, project_diagonalized
from ._result import JEVDResult
from ._xi import project_low_rank, project_preimage, project_structured, xi

__all__ = [
    "JEVDResult",
    "cadzow",
    "dodo",
    "is_simultaneously_diagonalizable",
    "jevd",
    "pcd",
    "project_diagonalized",
    "project_low_rank",
    "project_preimage",
    "project_structured",
    "xi",
]
