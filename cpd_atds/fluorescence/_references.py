"""The blanks, absorbances and spectral factors, in whatever form they were given."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._labelled import LabelledTensor, notes_of
from ..files._curves import read_curves
from ..files._folder import read_files
from ..files._frames import is_frame
from ..files._options import ReadOptions
from ..numerics._typing import Array
from ..sources._foreign import entries_of, unwrap
from ..support._bad_files import BadFileError
from ..support._names import match_names
from ..support._sample_table import cell_texts
from ._partners import Samples, by_name, is_path, partner_files, recorded
from ._spectra import Spectra, find_spectra, wavelengths_of

# Wavelengths that differ by less than this many nm are the same.
_SAME = 0.01
# A run of missing values is bridged up to this many nm, which is about the width of a band.
_WIDEST_GAP = 20


class Spectrum(NamedTuple):
    """`source` says where it came from, for messages."""

    wavelengths: Array
    values: Array
    source: str

    def at(self, wanted: Array, whose: str) -> Array:
        """By linear interpolation, which passes over narrow gaps."""
        known = np.isfinite(self.wavelengths) & np.isfinite(self.values)
        axis, gaps = np.sort(self.wavelengths[known]), self.wavelengths[~known]
        for at in np.flatnonzero(np.diff(axis) > _WIDEST_GAP):
            low, high = axis[at] + _SAME, axis[at + 1] - _SAME
            if all(((each > low) & (each < high)).any() for each in (gaps, wanted)):
                raise ValueError(
                    f"{self.source} has no values between {axis[at]:g} and {axis[at + 1]:g} nm, "
                    f"where {whose} needs some; drop those wavelengths before you correct the data"
                )
        return interpolated(self.wavelengths[known], self.values[known], wanted, self.source, whose)


class Blank(NamedTuple):
    """`values` has a row for each emission wavelength."""

    emission: Array
    excitation: Array
    values: Array
    source: str

    def at(self, emission: Array, excitation: Array, whose: str) -> Array:
        rows = interpolated(self.emission, self.values, emission, self.source, whose)
        return interpolated(self.excitation, rows.T, excitation, self.source, whose).T


def interpolated(axis: Array, values: Array, wanted: Array, source: str, whose: str) -> Array:
    """Along the first axis. A wavelength that was measured keeps its value, even beside a gap."""
    order = np.argsort(axis, kind="stable")
    axis, values = axis[order], values[order]
    if not len(axis) or wanted.min() < axis[0] - _SAME or wanted.max() > axis[-1] + _SAME:
        span = f"only {axis[0]:g} to {axis[-1]:g} nm" if len(axis) else "no wavelength"
        raise ValueError(
            f"{source} covers {span}, but {whose} needs {wanted.min():g} to {wanted.max():g} nm; "
            "drop the other wavelengths before you correct the data"
        )
    above = np.searchsorted(axis, wanted - _SAME).clip(max=len(axis) - 1)
    below = np.where(np.abs(axis[above] - wanted) <= _SAME, above, above - 1)
    shares = (wanted - axis[below]) / np.where(above > below, axis[above] - axis[below], np.inf)
    return np.asarray(values[below] + ((values[above] - values[below]).T * shares).T)


def read_factors(given: Any, wavelengths: Array, name: str, options: ReadOptions) -> Spectrum:
    """A file or an array with wavelengths and factors, a pandas Series, or one for each label."""
    if is_path(given):
        curves, source = read_curves(Path(given).expanduser(), options), str(given)
        table = np.column_stack([curves.axis, curves.values])
    else:
        table, source = np.asarray(given.reset_index() if _is_indexed(given) else given), name
    if table.shape == wavelengths.shape:
        table = np.column_stack([wavelengths, table])
    if table.ndim == 2 and len(table) == 2 != table.shape[1]:
        table = table.T
    if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind not in "iuf":
        raise ValueError(
            f"{source} must have two columns of numbers, the wavelengths and the factors, or a "
            f"factor for each of the {len(wavelengths)} wavelengths, but has shape {table.shape}"
        )
    if (table[:, 1] <= 0).any():
        raise ValueError(
            f"{source} has a factor of {np.nanmin(table[:, 1]):g}; each must be positive"
        )
    return Spectrum(table[:, 0].astype(float), table[:, 1].astype(float), source)


def names_files(given: Any) -> bool:
    several = given.values() if isinstance(given, Mapping) else given
    listed = isinstance(given, list | tuple | Mapping) or getattr(given, "ndim", 0) == 1
    return is_path(given) or (listed and all(map(is_path, several)))


def as_setting(given: Any, samples: Samples, what: str) -> Any:
    """Paths in their saved form. Loaded data stays as it is."""
    if not names_files(given):
        return given
    if not (is_path(given) or isinstance(given, Mapping)) and len(given) != len(samples.names):
        raise ValueError(
            f"{what} must have a path for each of the {len(samples.names)} samples, but has "
            f"{len(given)}"
        )
    return recorded(given, samples)


def read_blanks(
    given: Any, samples: Samples, spectra: Spectra, options: ReadOptions
) -> list[Blank]:
    """One for each sample. Loaded blanks go by name, unless there is only one."""
    if names_files(given):
        read = cache(lambda path: _matrices(read_files([path], options), spectra, str(path))[0][0])
        return list(map(read, partner_files(given, samples, "blank")))
    if steps := notes_of(given).steps:
        raise ValueError(
            f"the blank has been corrected for the {steps[0].name} already; give it as it was "
            "measured, since it gets the spectral factors of the samples"
        )
    blanks, labels = _matrices(given, spectra, "the blank")
    return [blanks[at] for at in _places(labels, len(blanks), samples, "blank", "the loaded data")]


def read_absorbances(given: Any, samples: Samples, options: ReadOptions) -> list[Spectrum]:
    """One for each sample. A file or a frame may have a column for each, headed by its name."""
    if names_files(given):
        paths = partner_files(given, samples, "absorbance")
        if len(set(paths)) > 1:
            return list(map(cache(lambda path: _absorbance_in(path, options)), paths))
        (axis, values, names), source = read_curves(paths[0], options), str(paths[0])
    else:
        (axis, values, names), source = _loaded_curves(given), "the absorbance"
    # A lone column serves all the samples, unless it is headed by one of them.
    if samples.named and names and len(names) == 1 and any(match_names(samples.names, names)):
        by_name(names, samples, "absorbance", source)
    places = _places(names, values.shape[1], samples, "absorbance", source)
    return [Spectrum(axis, values[:, at], source) for at in places]


def _places(
    names: list[str] | None, count: int, samples: Samples, what: str, source: str
) -> list[int]:
    """Each sample takes the only one, or that of its name, or else that in its place."""
    if count == 1:
        return [0] * len(samples.names)
    if names is not None:
        return by_name(names, samples, what, source)
    if count != len(samples.names):
        raise ValueError(
            f"{source} has {count} without names, so it must have one {what} for all, or one for "
            f"each of the {len(samples.names)} samples"
        )
    return list(range(count))


def _absorbance_in(path: Path, options: ReadOptions) -> Spectrum:
    axis, values, names = read_curves(path, options)
    named = [at for at, name in enumerate(names or ()) if name.lower().startswith(("abs", "od"))]
    if values.shape[1] > 1 and len(named) != 1:
        mend = "Keep the wavelengths and the absorbance, or head that column 'Abs'."
        raise BadFileError(f"several columns could be the absorbance. {mend}", path)
    return Spectrum(axis, values[:, named[0] if named else 0], str(path))


def _is_indexed(given: Any) -> bool:
    """Whether it is a pandas frame or series with the wavelengths as its index."""
    return is_frame(given) and wavelengths_of(np.asarray(given.index)) is not None


def _loaded_curves(given: Any) -> tuple[Array, Array, list[str] | None]:
    """The wavelengths, a column for each spectrum, and their names."""
    if is_frame(given):
        given = given.reset_index() if _is_indexed(given) else given
        table, names = np.asarray(given, float), list(map(str, given.columns[1:]))
        return table[:, 0], table[:, 1:], names
    stored, labels, _ = unwrap(given, "absorbance")
    values = np.ma.filled(entries_of(stored, "absorbance").astype(float), np.nan)
    axes = {
        n: found for n, axis in enumerate(labels) if (found := wavelengths_of(axis)) is not None
    }
    if not axes and values.ndim == 2 and wavelengths_of(values[:, 0]) is not None:
        return values[:, 0], values[:, 1:], None
    along = max(axes, key=values.shape.__getitem__, default=None)
    others = [n for n, side in enumerate(values.shape) if n != along and side > 1]
    if along is None or len(others) > 1:
        raise ValueError(
            "absorbance must be files, or spectra with wavelengths in nm as their labels or as "
            f"their first column, but is an array of shape {values.shape} without them"
        )
    own = labels[others[0]] if others else None
    columns = np.moveaxis(values, along, 0).reshape(len(axes[along]), -1)
    return axes[along], columns, None if own is None else cell_texts(own)


def _matrices(given: Any, like: Spectra, source: str) -> tuple[list[Blank], list[str] | None]:
    """The blanks in loaded data, and their names. Without labels it is laid out as the samples."""
    stored, labels, names = unwrap(given, "blank")
    values = np.ma.filled(entries_of(stored, "blank").astype(float), np.nan)
    if values.ndim == 2:
        at = 3 - like.emission_mode - like.excitation_mode
        labels, names = ((*each[:at], None, *each[at:]) for each in (labels, names))
        values = np.expand_dims(values, at)
    if values.ndim != 3:
        raise ValueError(f"{source} must be a matrix or several, but has shape {values.shape}")
    try:
        own = find_spectra(LabelledTensor(values, labels, names))
    except ValueError:
        own = like
        if all(labels[n] is not None for n in like[:2]):
            own = find_spectra(LabelledTensor(values, labels), *like[:2])
    axes = own.emission.ravel(), own.excitation.ravel()
    stack = np.moveaxis(values, own[:2], (1, 2))
    if stack.shape[1:] != tuple(map(len, axes)):
        raise ValueError(
            f"{source} has no wavelengths as labels, and {stack.shape[1]} x {stack.shape[2]} "
            f"entries where a sample has {len(axes[0])} x {len(axes[1])}"
        )
    each = labels[3 - own.emission_mode - own.excitation_mode]
    return [Blank(*axes, one, source) for one in stack], None if each is None else cell_texts(each)
