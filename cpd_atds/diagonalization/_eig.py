"""The eigenvectors of one member: on a whitened tensor, the classic GEVD start."""

import numpy as np

from ..numerics._linalg import squared_norms
from ..numerics._typing import Array
from ._pcd import NotDiagonalizableError, member_diagonalizers
from ._solution import Settings, Solution
from ._xi import scalar_part


def eig(stack: Array, settings: Settings) -> Solution:
    """Diagonalize the member farthest from a multiple of the identity, or the next if defective."""
    for index in np.argsort(-squared_norms(stack - scalar_part(stack)), kind="stable"):
        try:
            solution = Solution(member_diagonalizers(stack[[index]])[0][0], "eig")
        except NotDiagonalizableError:
            continue
        if settings.observe:
            settings.observe(solution)
        return solution
    raise NotDiagonalizableError
