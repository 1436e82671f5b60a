"""Where an excitation-emission matrix holds scattered light instead of fluorescence."""

import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._checks import check_flag, check_number
from ..numerics._modes import check_mode, mode_title
from ..numerics._typing import Array
from ..sources._dataset import open_dataset
from ..support._bad_files import option

DEFAULT_WIDTH = 15
# The O-H stretch of liquid water, about 3400 per centimetre, in reciprocal nanometres.
_WATER_SHIFT = 3400e-7
# From the far ultraviolet to the near infrared, in nm. Indices and wavenumbers fall outside.
_SHORTEST, _LONGEST = 150, 2500
_NAMES = {
    "emission": re.compile(r"(?<![a-z])em(is\w*|ax\w*|wave\w*|wl|m)?(?![a-z])"),
    "excitation": re.compile(r"(?<![a-z])ex(cit\w*|ax\w*|wave\w*|wl|c)?(?![a-z])"),
}
_WAVELENGTH = re.compile(r"(?:e[mx]|x)?[\s_]*(\d+(?:\.\d+)?)[\s_]*(?:nm)?", re.IGNORECASE)


class Spectra(NamedTuple):
    """The two wavelength modes, and their wavelengths shaped to broadcast against the tensor."""

    emission_mode: int
    excitation_mode: int
    emission: Array
    excitation: Array


def scatter_mask(
    data: Any,
    width: Any = DEFAULT_WIDTH,
    *,
    raman: bool = False,
    emission: int | str | None = None,
    excitation: int | str | None = None,
) -> Array:
    """True where an entry of excitation-emission matrices is to be kept, and False on scatter.

    It marks first-order Rayleigh scatter with all emission below it, and second-order Rayleigh
    scatter, at twice the excitation wavelength. Scatter is not trilinear, so it distorts a model.

    Parameters
    ----------
    data : LabelledTensor or xarray.DataArray
        With wavelengths in nm as the labels of two modes.
    width : float, or a sequence of two or three
        How many nm to cut on each side of a ridge. A sequence gives the widths for the first
        order, the second order and Raman scatter; the last one given serves for the rest.
    raman : bool
        Also cut the Raman scatter of water, in its first and second order.
    emission, excitation : int or str, optional
        The two modes, by number or name. By default they are found by names such as "Emission"
        or "ExAx". Failing that, if just two modes are labelled by wavelengths, emission is the one
        that lies higher. If that leaves doubt, ValueError asks for them.

    Returns
    -------
    ndarray of bool
        Of length 1 in the other modes, so that it serves any number of samples.

    Warns
    -----
    UserWarning
        If gaps in the data suggest that the labels of a mode are in reverse order.

    Notes
    -----
    The mask often covers the shortest emission wavelengths completely. `cpd` gives such slices
    loadings of zero, with a warning, and ``preprocess(data, mask=mask)`` drops them.

    References
    ----------
    Murphy, Stedmon, Graeber and Bro, "Fluorescence spectroscopy and multi-way techniques.
    PARAFAC", Analytical Methods 5, 6557, 2013.

    Examples
    --------
    >>> data = LabelledTensor(np.ones((9, 4, 2)), (None, [290, 400, 500, 600], [250, 300]))
    >>> scatter_mask(data).astype(int)
    array([[[1, 0],
            [1, 1],
            [0, 1],
            [1, 0]]])
    """
    widths, raman = _check_widths(width), check_flag(raman, "raman")
    if np.size(width) == 3 and not raman:
        raise ValueError("the third width is for Raman scatter, which needs raman=True")
    entries = open_dataset(data)
    entries.check_dense("scatter_mask")
    spectra = find_spectra(entries.tensor, emission, excitation)
    modes = spectra.emission_mode, spectra.excitation_mode
    first = tuple(slice(None if n in modes else 1) for n in range(len(entries.shape)))
    _warn_if_reversed(np.isnan(entries.read(first)), spectra, entries.tensor)
    keep = _clear_of_scatter(spectra.emission, spectra.excitation, widths, raman)
    if not keep.any():
        raise ValueError(
            "the scatter covers every entry; check that emission and excitation are not swapped, "
            "and that the width is in nm"
        )
    return keep


def find_spectra(tensor: LabelledTensor, emission: Any = None, excitation: Any = None) -> Spectra:
    """Raises ValueError unless the arguments, names or labels settle which mode is which."""
    names, axes = tensor.mode_names, [_wavelengths(axis) for axis in tensor.labels]
    found: dict[str, int] = {}
    for role, given in (("emission", emission), ("excitation", excitation)):
        if given is not None:
            found[role] = check_mode(given, names, role)
    if len(set(found.values())) < len(found):
        raise ValueError("emission and excitation must be two different modes")
    for role, pattern in _NAMES.items():
        named = [n for n, name in enumerate(names) if name and pattern.search(_words(name))]
        if role not in found and len(named) == 1 and named[0] not in found.values():
            found[role] = named[0]

    spare = {n: axis for n, axis in enumerate(axes) if axis is not None and n not in found.values()}
    if len(found) == 1 == len(spare):
        found["excitation" if "emission" in found else "emission"] = next(iter(spare))
    elif not found and len(spare) == 2:
        low, high = sorted(spare, key=lambda n: spare[n].max())
        if spare[high].max() > spare[low].max() and spare[high].min() >= spare[low].min():
            found = {"emission": high, "excitation": low}
    if len(found) < 2 and sum(axis is not None for axis in axes) >= 2:
        raise ValueError(
            "the names and labels do not show which modes are emission and excitation; give their "
            f"numbers or names with {option('emission')} and {option('excitation')}"
        )

    grids = []
    for role in _NAMES:
        axis = axes[found[role]] if role in found else None
        if axis is None:
            lacking = "no two modes have them"
            if role in found:
                lacking = f"{mode_title(found[role], names)} has none"
            raise ValueError(
                f"scatter is found from wavelengths in nm ({_SHORTEST} to {_LONGEST}) as the "
                f"labels of the emission and excitation modes, but {lacking}; add them to the "
                "file, or to a LabelledTensor"
            )
        grids.append(axis.reshape([-1 if n == found[role] else 1 for n in range(len(names))]))
    return Spectra(found["emission"], found["excitation"], *grids)


def find_samples(tensor: LabelledTensor, emission: Any = None, excitation: Any = None) -> int:
    """The mode named for samples, or else the first that does not hold wavelengths."""
    names = tensor.mode_names
    modes = [n for n, name in enumerate(names) if name and re.match(r"(?i)samples?\b", name)]
    with suppress(ValueError):
        spectra = find_spectra(tensor, emission, excitation)
        modes += sorted({*range(len(names))} - {spectra.emission_mode, spectra.excitation_mode})
    return modes[0] if modes else 0


def rayleigh_ridges(spectra: Spectra) -> Array:
    """The entries within the default width of first- or second-order Rayleigh scatter."""
    first, second = (np.abs(spectra.emission - order * spectra.excitation) for order in (1, 2))
    return np.minimum(first, second) <= DEFAULT_WIDTH


def _clear_of_scatter(
    emission: Array, excitation: Array, widths: list[float], raman: bool
) -> Array:
    first, second, water = widths
    keep = (emission - excitation > first) & (np.abs(emission - 2 * excitation) > second)
    if raman:
        ridge = 1 / (1 / excitation - _WATER_SHIFT)
        keep &= (np.abs(emission - ridge) > water) & (np.abs(emission - 2 * ridge) > water)
    return keep


def _warn_if_reversed(gaps: Array, spectra: Spectra, tensor: LabelledTensor) -> None:
    """Data whose scatter was cut out before has gaps wherever emission is below excitation.

    If that holds only with the labels of a mode reversed, they probably do not follow the values.
    """

    def explains(emission: Array, excitation: Array) -> bool:
        below = emission <= excitation
        return bool(below.any() and gaps[below].all())

    if gaps.all() or gaps[spectra.emission <= spectra.excitation].any():
        return
    for mode, grids in (
        (spectra.excitation_mode, (spectra.emission, np.flip(spectra.excitation))),
        (spectra.emission_mode, (np.flip(spectra.emission), spectra.excitation)),
    ):
        if explains(*grids):
            warnings.warn(
                f"the labels of {mode_title(mode, tensor.mode_names)} may be in reverse order: the "
                "data has gaps where Rayleigh scatter would then be, and none where the labels put "
                "it. If so, the scatter mask cuts the wrong entries and the peaks are misnamed. "
                "Before you go on, reverse those labels and leave the values as they are.",
                stacklevel=3,
            )
            return


def _check_widths(width: Any) -> list[float]:
    given = list(width) if np.iterable(width) and not isinstance(width, str) else [width]
    if not 1 <= len(given) <= 3:
        raise ValueError(f"width must be one, two or three numbers, but is {width!r}")
    widths = [check_number(each, "width") for each in given]
    return widths + widths[-1:] * (3 - len(widths))


def _words(name: str) -> str:
    """In lower case, with a space where a capital starts a new word."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _wavelengths(labels: Array | None) -> Array | None:
    """The labels as nanometres, also from text such as "250 nm", or None if they are not that."""
    if labels is None:
        return None
    if labels.dtype.kind in "iuf":
        numbers = labels.astype(float)
    else:
        matches = [_WAVELENGTH.fullmatch(str(label).strip()) for label in labels]
        numbers = np.array([float(match[1]) if match else np.nan for match in matches])
    return numbers if ((numbers >= _SHORTEST) & (numbers <= _LONGEST)).all() else None
