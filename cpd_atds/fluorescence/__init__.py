"""All that is special to fluorescence: corrections, scatter, and the OpenFluor database."""

from ._correct import correct
from ._openfluor import save_openfluor
from ._scatter import remove_scatter

__all__ = ["correct", "remove_scatter", "save_openfluor"]
