"""Which modes of a tensor hold the emission wavelengths, the excitation ones, and the samples."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._modes import check_mode, mode_title
from ..numerics._typing import Array
from ..support._bad_files import option
from ..support._names import sample_modes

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


def find_spectra(tensor: LabelledTensor, emission: Any = None, excitation: Any = None) -> Spectra:
    """Raises ValueError unless the arguments, names or labels settle which mode is which."""
    names, axes = tensor.mode_names, [wavelengths_of(axis) for axis in tensor.labels]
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
                f"scatter and corrections need wavelengths in nm ({_SHORTEST} to {_LONGEST}) as "
                f"the labels of the emission and excitation modes, but {lacking}; add them to the "
                "file, or to a LabelledTensor"
            )
        grids.append(axis.reshape([-1 if n == found[role] else 1 for n in range(len(names))]))
    return Spectra(found["emission"], found["excitation"], *grids)


def find_samples(tensor: LabelledTensor, emission: Any = None, excitation: Any = None) -> int:
    """The mode of their table, the one named for them, or else the first without wavelengths."""
    if tensor.samples is not None:
        return tensor.samples._mode
    names = tensor.mode_names
    modes = sample_modes(names)
    with suppress(ValueError):
        spectra = find_spectra(tensor, emission, excitation)
        modes += sorted({*range(len(names))} - {spectra.emission_mode, spectra.excitation_mode})
    return modes[0] if modes else 0


def _words(name: str) -> str:
    """In lower case, with a space where a capital starts a new word."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def wavelengths_of(labels: Array | None) -> Array | None:
    """The labels as nanometres, also from text such as "250 nm", or None if they are not that."""
    if labels is None:
        return None
    if labels.dtype.kind in "iuf":
        numbers = labels.astype(float)
    else:
        matches = [_WAVELENGTH.fullmatch(str(label).strip()) for label in labels]
        numbers = np.array([float(match[1]) if match else np.nan for match in matches])
    return numbers if ((numbers >= _SHORTEST) & (numbers <= _LONGEST)).all() else None
