"""Exports that are not one file for each sample: several in a file, or the axes in files apart."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError, notify
from ._cells import guess_numbers, is_monotonic, is_text, whole_if_possible
from ._edges import find_labels
from ._matrix import Matrix, Slice

# A scan's heading: the sample's name, and then the scan's wavelength.
_SCAN = re.compile(r"(.+?)[-_ ]+(?:(?:E[XM])[-_ ]*)?(\d+(?:[.,]\d+)?)(?: ?nm)?", re.I)
_AXIS_NAME = re.compile(
    r"(?i)(?<![a-z])(?:e[mx]c?|emission|excitation|wave[a-z]*|wl|times?|ax[ie]s)(?![a-z])"
)


def several_samples(item: Matrix | Slice) -> list[tuple[str, Slice]]:
    """The samples in a file of scans headed like Sample1_EX_250.00, if it has more than one.

    A scan whose name and wavelength have come before belongs to a further sample of that name.
    """
    if isinstance(item, Matrix):
        return []
    headings = {
        at: found for at, title in enumerate(item.scans) if (found := _SCAN.fullmatch(title))
    }
    wavelengths = guess_numbers([found[2] for found in headings.values()]).tolist()
    samples, seen = defaultdict[tuple[str, int], dict[float, int]](dict), Counter[object]()
    for (at, found), wavelength in zip(headings.items(), wavelengths, strict=True):
        seen[found[1], wavelength] += 1
        samples[found[1], seen[found[1], wavelength]][wavelength] = at
    axis = list(dict.fromkeys(wavelengths))
    # A few scans that were repeated or renamed do not make a second sample.
    if len(axis) < 2 or sum(2 * len(scans) > len(axis) for scans in samples.values()) < 2:
        return []
    if others := [title for at, title in enumerate(item.scans) if at not in headings]:
        notify(f"these scans name no wavelength, and are left out: {', '.join(others)}.", item.path)
    if short := [name for (name, _), scans in samples.items() if len(scans) < len(axis)]:
        notify(f"these samples lack some scans, which are missing: {', '.join(short)}.", item.path)
    values = np.pad(item.values, ((0, 0), (0, 1)), constant_values=np.nan)
    labels = item.labels[0], whole_if_possible(np.array(axis))
    return [
        (name, replace(item, values=values[:, [scans.get(w, -1) for w in axis]], labels=labels))
        for (name, _), scans in samples.items()
    ]


def axes_beside(
    items: dict[int, Matrix | Slice], required: set[int], bare: bool
) -> dict[int, tuple[int, Array]]:
    """The files that hold only an axis of the others' bare matrices.

    Each is given with its axis and its labels. Where both axes are as long, emission runs down.
    A file that is not named like an axis is taken for one only if it could not be left out, as it
    is `required`. Unless they are known to be `bare`, the matrices may have labels of their own.
    """
    matrices = {key: item for key, item in items.items() if isinstance(item, Matrix)}
    shapes = {key: (len(item.left) + 1, len(item.top) + 1) for key, item in matrices.items()}
    vectors = [key for key, shape in shapes.items() if min(shape) == 1]
    if not 0 < len(vectors) <= 2 or len(vectors) == len(shapes):
        return {}
    usual = Counter(each for each in shapes.values() if min(each) > 1).most_common(1)[0][0]
    with suppress(BadFileError):
        if not bare and any(find_labels([m for k, m in matrices.items() if shapes[k] == usual])):
            return {}
    found, unnamed = {}, {k for k in vectors if not _AXIS_NAME.search(matrices[k].path.stem)}
    for key in (key for key in vectors if key in required or key not in unnamed):
        item = matrices[key]
        numbers = guess_numbers(
            [*[item.corner] * (not is_text(item.corner)), *item.left, *item.top]
        )
        fitting = [axis for axis, length in enumerate(usual) if length == len(numbers)]
        if len(fitting) == 2 and (named := re.match(r"(?i)e([mx])", item.path.name)):
            fitting = [int(named[1].lower() == "x")]
        if len(fitting) == 1 and np.isfinite(numbers).all() and is_monotonic(numbers):
            found[key] = fitting[0], whole_if_possible(numbers)
    if len({axis for axis, _ in found.values()}) < len(found):
        return {}
    for key in sorted(found.keys() & unnamed):
        edge = ("rows", "columns")[found[key][0]]
        notify(f"this is taken for the labels of the other files' {edge}.", matrices[key].path)
    return found
