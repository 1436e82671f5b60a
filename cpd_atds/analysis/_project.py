"""Scores for samples that a model has not seen."""

import math
import warnings
from typing import Any

import numpy as np

from .._labelled import LabelledTensor
from .._warnings import ConvergenceWarning
from ..cp._given import check_model, mode_names_of
from ..cp._request import SYMMETRIC
from ..cp._stages import LEFT_OUT
from ..cp.solve._constraints import CONSTRAINTS, ORTHOGONAL, UNIMODAL
from ..cp.solve._losses import LOSSES, SQUARED
from ..numerics._linalg import adjoint
from ..numerics._modes import check_mode, mode_title
from ..numerics._typing import Array
from ..sources._foreign import entries_of, show_labels
from ..sources._sigma import check_sigma, is_auto
from ..sources._unwrap import check_mask, unwrap
from ..support._html import cell_output, table
from ..support._labels import label_texts
from ._entries import Entries, open_entries, select_like
from ._scoring import Rules, score_samples
from ._suspects import limit_for_new_samples

_MAX_SHOWN = 20


class Scores(np.ndarray):
    """What `project` returns: an array of samples × components, which also says how they fit.

    Indexing it or computing with it gives a plain array. For a single sample without its mode it
    has one dimension, and the attributes that describe samples are single values.

    Attributes
    ----------
    residuals : ndarray
        Each sample's root mean square residual, as `residual_per_slice` measures it.
    relative_errors : ndarray
        Each sample's ‖sample − model‖ / ‖sample‖, to set beside ``model.relative_error``.
    fitted_residual : float
        The root mean square residual of the data that the model was fitted to. It is the model's
        ``rms_residual``, or the level of its learned noise. A model saved before that was recorded
        gets an estimate from its size and error, which is approximate if the data had gaps. NaN
        for bare factors.
    misfit : ndarray of bool
        True where the residual is over three times `fitted_residual`, or the scores are NaN.
    labels : ndarray or None
        The labels of the new samples.
    """

    residuals: Any
    relative_errors: Any
    fitted_residual: float
    misfit: Any
    labels: Any

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return _described, (np.asarray(self), vars(self))

    def __deepcopy__(self, _: Any) -> "Scores":
        return self.copy()

    def copy(self, order: Any = "C") -> Any:
        return _described(np.array(self, order=order), vars(self))

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def _repr_html_(self) -> str | None:
        if "misfit" not in vars(self):
            return None
        scores, residuals, misfit = np.atleast_2d(self), *np.atleast_1d(self.residuals, self.misfit)
        labels = np.arange(len(scores)) if self.labels is None else np.atleast_1d(self.labels)
        rows = (
            [label, *(f"{each:.5g}" for each in (*row, residual)), "yes" if odd else "no"]
            for label, row, residual, odd in zip(
                label_texts(labels), np.asarray(scores), residuals, misfit, strict=True
            )
        )
        names = (f"component {r + 1}" for r in range(scores.shape[1]))
        return cell_output(table(["sample", *names, "residual", "misfit"], rows, _MAX_SHOWN))


def _described(scores: Array, attributes: dict[str, Any]) -> Scores:
    result = scores.view(Scores)
    vars(result).update(attributes)
    return result


def project(
    new: Any, model: Any, mode: int | str = 0, *, mask: Any = None, sigma: Any = None
) -> Scores:
    """The scores of new samples, with the model's other factors held fixed.

    Parameters
    ----------
    new : array_like
        Samples along `mode`, or one sample without that mode. Where both it and the model have
        labels, it must have the model's, in any order, and further ones are dropped. Elsewhere the
        lengths must agree. Prepare it as the fitted data was: see `PreprocessedTensor.apply`.
    model : CP model, (weights, factors) pair, or list of factors
    mode : int or str
        The model's mode of samples, by number or name.
    mask, sigma
        As for `cpd`, for the entries of `new`. A robust loss keeps the scale that the fit found,
        so such a model takes `sigma` if and only if the fit had it. Keep the same units. A model
        that learned its noise uses that, unless `sigma` is an array.

    Returns
    -------
    Scores
        An array with the weights included, so that for the fitted samples it equals
        ``model.factors[mode] * model.weights``. It has ``.residuals`` and ``.misfit``.

    Warns
    -----
    UserWarning
        If too little of a sample is observed to determine its scores, which are then NaN. Also if
        the mode was unimodal or orthogonal, which cannot be asked of a sample by itself.

    Notes
    -----
    Each sample is a regression of its own, under the model's loss and ridge, so its scores do not
    depend on the others. They are non-negative if the mode was non-negative or unimodal, and free
    if it was free, orthogonal or fixed. A symmetric mode is refused. Least
    squares and Huber's loss have one minimum; for Cauchy's, it is the one reached from Huber's.

    Slices that the fit's mask left out whole have no loadings, and count as missing here too.

    References
    ----------
    Bro, "PARAFAC. Tutorial and applications", Chemometrics and Intelligent Laboratory Systems 38,
    149-171, 1997.

    Examples
    --------
    >>> from cpd_atds import cpd
    >>> from cpd_atds.experiments import cp_problem
    >>> tensor = cp_problem((20, 15, 10), 3, snr=30).tensor
    >>> tensor[19] += 0.5
    >>> scores = project(tensor[16:], cpd(tensor[:16], 3))
    >>> scores.shape, scores.misfit.tolist()
    ((4, 3), [False, False, False, True])
    """
    weights, factors = check_model(model)
    names = mode_names_of(model, len(factors))
    mode = check_mode(mode, names)
    if mode and len(model) == 2 and model[0] is not None:
        # A weight's sign belongs in the scores, and check_model has put it in the first factor.
        signs = np.where(weights > 0, np.sign(np.asarray(model[0])), 1)
        factors[0], factors[mode] = factors[0] / signs, factors[mode] * signs
    nonnegative = _check_constraints(model, mode, mode_title(mode, names))
    noise = getattr(model, "noise", None)
    if is_auto(sigma) and noise is None:
        raise ValueError("sigma='auto' needs a model that was fitted with it; leave it out here")
    sigma = None if is_auto(sigma) else sigma
    noise = noise if sigma is None else None
    scaled = getattr(model, "loss_scale", None) and getattr(model, "noise", None) is None
    if scaled and model.has_sigma != (sigma is not None):
        raise ValueError(
            f"the model's {model.loss} loss was scaled {'with' if model.has_sigma else 'without'} "
            f"sigma, so {'pass' if model.has_sigma else 'leave out'} sigma here too"
        )
    entries, single = _open_samples(new, mask, sigma, len(factors), mode)
    known = _known_slices(model, factors)
    fitted = noise.level if noise else _fitted_residual(model, weights, factors, known)
    entries, rows = aligned(entries, model, known, mode)
    if nonnegative and np.dtype(entries.tensor.values.dtype).kind == "c":
        raise ValueError("new is complex, but the model's scores are non-negative; pass real data")

    live = weights > 0
    units = [factor[kept][:, live] for factor, kept in zip(factors, rows, strict=True)]
    trust = [
        (known[n] / (1 if noise is None else noise.scales[n]))[kept] for n, kept in enumerate(rows)
    ]
    shrinkage = getattr(model, "_shrinkage", None)
    rules = Rules(
        nonnegative,
        LOSSES[getattr(model, "loss", SQUARED.name)],
        getattr(model, "loss_scale", None) or 1.0,
        None if shrinkage is None else shrinkage[live],
        noise,
    )
    found, residuals, errors, settled = score_samples(entries, units, trust, mode, rules)
    _warn_of_failures(entries.tensor.labels[mode], residuals, settled)
    scores = np.zeros((len(found), len(weights)), found.dtype)
    scores[:, live] = found

    limit = limit_for_new_samples(fitted, weights, math.prod(map(len, factors)))
    each = {
        "residuals": residuals,
        "relative_errors": errors,
        "misfit": (residuals > limit) | np.isnan(residuals),
        "labels": entries.tensor.labels[mode],
    }
    if single:
        scores, each = scores[0], {k: None if v is None else v[0] for k, v in each.items()}
    return _described(scores, each | {"fitted_residual": fitted})


def _open_samples(new: Any, mask: Any, sigma: Any, order: int, mode: int) -> tuple[Entries, bool]:
    """The new samples with a mode for them, and whether that had to be added."""
    given = unwrap(new, "new")
    shape = tuple(given.stored.shape)
    if len(shape) == order:
        return open_entries(new, mask, sigma), False
    if len(shape) != order - 1:
        raise ValueError(
            f"new has shape {shape}, but must have the model's {order} modes, or {order - 1} for "
            "a single sample"
        )

    def widened(array: Any, name: str) -> Any:
        return np.expand_dims(entries_of(array[(slice(None),) * len(shape)], name), mode)

    beside = {"mask": mask, "sigma": sigma}
    for name, check in (("mask", check_mask), ("sigma", check_sigma)):
        if beside[name] is not None and len(unwrap(beside[name], name).stored.shape) < order:
            beside[name] = widened(check(beside[name], given), name)
    labels, names = ((*per[:mode], None, *per[mode:]) for per in (given.labels, given.mode_names))
    return open_entries(LabelledTensor(widened(given.stored, "new"), labels, names), **beside), True


def _check_constraints(model: Any, mode: int, title: str) -> bool:
    """Whether the scores must be non-negative."""
    constraints = getattr(model, "constraints", {})
    if any(name == SYMMETRIC and mode in modes for modes, name in constraints.items()):
        raise ValueError(
            f"{title} has the constraint 'symmetric', so a new slice of it would need "
            "new entries in the others too; project along another mode"
        )
    constraint = CONSTRAINTS.get(constraints.get(mode, ""))
    if constraint is UNIMODAL or constraint is ORTHOGONAL:
        warnings.warn(
            f"the constraint {constraint.name!r} on {title} relates samples to one another, so "
            f"the new scores are {'only non-negative' if constraint.nonnegative else 'free'}",
            stacklevel=3,
        )
    return constraint is not None and constraint.nonnegative


def _known_slices(model: Any, factors: list[Array]) -> list[Array]:
    """For each mode, where the model says anything.

    Loadings of zero are a finding like any other, unless the mask left slices out.
    """
    blanked = any(stage.name == LEFT_OUT for stage in getattr(model, "stages", ()))
    return [np.asarray(factor.any(axis=1) | (not blanked)) for factor in factors]


def _fitted_residual(model: Any, weights: Array, factors: list[Array], known: list[Array]) -> float:
    """An older model does not record it. But at a least-squares fit, the squares of the model and
    of the residual add up to the data's.
    """
    if getattr(model, "rms_residual", None) is not None:
        return float(model.rms_residual)
    error = getattr(model, "relative_error", math.nan)
    if not (error < 1 and weights.any()):
        return math.nan
    shares = weights / weights.max()
    overlaps = np.asarray(math.prod(adjoint(factor) @ factor for factor in factors)).real
    mean_square = max(shares @ overlaps @ shares, 0) / math.prod(int(k.sum()) for k in known)
    return float(error * weights.max() * math.sqrt(mean_square / (1 - error**2)))


def aligned(
    entries: Entries, model: Any, known: list[Array], mode: int
) -> tuple[Entries, list[Array]]:
    """The new samples at the model's labels, and for each mode the model's rows that they have."""
    blank, names = np.broadcast_to(0.0, tuple(map(len, known))), mode_names_of(model, len(known))
    old = Entries(LabelledTensor(blank, getattr(model, "labels", ()), names))
    rows = [np.arange(side) for side in old.shape]
    for n, (ours, theirs) in enumerate(zip(old.tensor.labels, entries.tensor.labels, strict=True)):
        if n != mode and ours is not None and theirs is not None:
            rows[n] = np.flatnonzero(known[n])
            old = old.take(n, rows[n])
        elif n != mode and entries.shape[n] != old.shape[n]:
            raise ValueError(
                f"new has {entries.shape[n]} slices in {mode_title(n, names)}, but "
                f"the model has {old.shape[n]}, and {'new' if theirs is None else 'the model'} has "
                "no labels there to match them by; give it the slices that were fitted, and check "
                "that mode names the mode of the samples"
            )
    return select_like(entries, old.tensor, mode), rows


def _warn_of_failures(labels: Array | None, residuals: Array, settled: Array) -> None:
    count = len(residuals)
    labels = np.arange(count) if labels is None else labels
    if len(lost := labels[np.isnan(residuals)]):
        warnings.warn(
            f"the observed entries cannot tell the components apart in {len(lost)} of the {count} "
            f"new samples, so their scores are NaN: {show_labels(lost)}",
            stacklevel=3,
        )
    if not settled.all():
        warnings.warn(
            f"the scores were still changing for the samples {show_labels(labels[~settled])}; "
            "check that they are in the units of the fitted data",
            ConvergenceWarning,
            stacklevel=3,
        )
