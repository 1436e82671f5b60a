"""Refits of a model's data, as that model was fitted."""

from dataclasses import replace

import numpy as np

from ..cp._fit import fit
from ..cp._given import check_model
from ..cp._model import CPModel
from ..cp._noise import deviations, is_even
from ..cp._plan import Plan
from ..cp._request import Request
from ..cp.solve._loss import Loss
from ..cp.terms._ridge import Ridge
from ..interpret._pairs import Pair
from ..sources._dataset import Dataset, open_dataset
from ..sources._foreign import Lazy

# The ridge that steadies a fit is raised by this ratio, at most this many times.
_RAISE, _RAISES = 3, 4


def held_request(data: Dataset, model: CPModel, plan: Plan) -> Request:
    """The model's own fit, which keeps what that fit chose: its strengths and learned weights."""
    spec, noise = model._chosen_spec, model.noise
    if noise is not None:
        spec = replace(spec, weighting="even" if is_even(noise) else "given")
    if noise is not None and not is_even(noise):
        factors = [model.factors[0] * model.weights, *model.factors[1:]]
        spread = deviations(replace(noise, level=1.0), factors, 1.0, data.assumed)
        data = open_dataset(data.tensor, data.mask, Lazy(data.shape, np.dtype(float), spread))
    if model._motion:
        spec = replace(spec, shift=model._motion.as_start)
    return Request(data, spec, plan, check_model(model))


def loss_of(model: CPModel, data: Dataset, loss: Loss) -> float:
    """On the entries that the model was fitted to. Plain least squares needs no pass for it."""
    if loss.quadratic and not data.source.weighted:
        return model.relative_error**2 * data.source.squared_norm
    return loss.total(data.source, Pair.of(data, model).factors)


def afresh(request: Request) -> Request:
    """The same request without its starting model, but for any fixed factors."""
    if shift := request.spec.shift:
        request = request._replace(spec=replace(request.spec, shift=replace(shift, shifts=None)))
    if request.init is None or not request.spec.has_fixed:
        return request._replace(init=None)
    rng, (weights, units) = np.random.default_rng(request.plan.seed), request.init
    units = [
        unit if constraint.fixed else rng.random(unit.shape) / len(unit) ** 0.5
        for unit, constraint in zip(units, request.spec.constraints, strict=True)
    ]
    return request._replace(init=(0 * weights, units)).planned(n_starts=request.plan.n_starts or 8)


def steadied(request: Request, plain: CPModel) -> CPModel | None:
    """A sound fit under a small ridge, if the `plain` one is degenerate and has no ridge yet.

    The first ridge is the share of the data that the fit leaves. That is about what a Bayesian
    would take, the noise's variance over that of the loadings, and it costs the fit very little.
    """
    curable = (
        plain.degenerate and plain.n_iter and not (request.spec.other_options or request.spec.shift)
    )
    for step in range(_RAISES if curable else 0):
        strength = float(f"{plain.relative_error**2 * _RAISE**step:.1g}")
        spec = request.spec.with_term(Ridge(strength))
        if not (model := fit(*request._replace(spec=spec))).degenerate:
            return model
    return None
