"""Which solver refines a model: decided here, and only here.

A sweep is cheap, and on most measured data a few dozen are enough. But sweeps converge very slowly
where components are nearly parallel, and Gauss-Newton does not. So a fit sweeps until its rate of
convergence shows that Gauss-Newton would finish sooner. The costs are counted, not timed, so the
same call always takes the same path.
"""

from dataclasses import replace

from ._gauss_newton import gauss_newton
from ._iterate import Fit, Goal, Stop
from ._representation import Representation
from ._sweeps import sweeps

# Costs are counted in multiplications. The overhead of one NumPy call is worth about this many.
_CALL = 1.2e4
# A sweep that the loop in C can make has the overhead of so many calls. The same is counted where
# that loop was not built, so that a fit takes the same path there.
_CALLS_IF_COMPILED = 25
# The Gauss-Newton steps that a fit of measured data takes to finish, without and with bounds.
_STEPS = {False: 8, True: 25}
# Gauss-Newton's matrix uses only the mean weight. If the weights are nearly even, it ends in this
# many steps. If it has not, sweeps are quicker.
_WEIGHTED_STEPS = 4


def solve(data: Representation, start: Fit, goal: Goal, *, near: bool = False) -> Fit:
    """Refine a model. `near` says that it is close to a fit with small residuals already.

    There Gauss-Newton converges quadratically, and ends before sweeps could show their rate.
    """
    problem, source = data.problem, data.source
    # On a core, gaps and weights are already in the entries.
    if source is None or source.listed or (data.is_tensor and not problem.simple):
        return sweeps(data, start, goal)
    if near and problem.unconstrained:
        return gauss_newton(data, start, goal)
    if source.in_memory is None:
        return _in_passes(data, start, goal)
    if goal.rough:
        return sweeps(data, start, goal)
    allowance = _STEPS[not problem.unconstrained] * step_cost(data, start) / sweep_cost(data, start)
    swept = sweeps(data, start, goal, allowance)
    # Sweeps also stop in a very flat valley. For free factors, a Gauss-Newton step checks that.
    doubtful = swept.stop is Stop.CONVERGED and problem.unconstrained
    if swept.stop not in (Stop.SWAMP, Stop.LIMIT) and not doubtful:
        return swept
    return _joined(swept, gauss_newton(data, swept, goal))


def _in_passes(data: Representation, start: Fit, goal: Goal) -> Fit:
    """One pass gives a Gauss-Newton step for all the modes, where a sweep takes one for each."""
    if not (data.is_tensor and data.problem.weighted):
        return gauss_newton(data, start, goal)
    fit = gauss_newton(data, start, goal._replace(max_iter=min(goal.max_iter, _WEIGHTED_STEPS)))
    return _joined(fit, sweeps(data, fit, goal)) if fit.stop is Stop.LIMIT else fit


def _joined(first: Fit, then: Fit) -> Fit:
    sweeps, steps = first.sweeps + then.sweeps, first.steps + then.steps
    return replace(then, sweeps=sweeps, steps=steps, trace=first.trace + then.trace)


def sweep_cost(data: Representation, fit: Fit, models: int = 1) -> float:
    """For one model, in a batch of this many."""
    rank, rows = fit.factors[0].shape[1], sum(map(len, fit.factors))
    bounded = sum(each.nonnegative for each in data.problem.constraints)
    calls = (40 * len(fit.factors) + 12 * rank * bounded) / models
    if data.problem.simple and data.problem.source.dtype.kind != "c":
        calls = _CALLS_IF_COMPILED / models
    calls += rank * sum(each.shaper._calls for each in data.problem.constraints if each.shaper)
    return 2 * data.view(fit.factors).work + rows * rank * (100 + 10 * rank) + _CALL * calls


def step_cost(data: Representation, fit: Fit) -> float:
    assert data.source is not None
    rank, rows = fit.factors[0].shape[1], sum(map(len, fit.factors))
    # With gaps the residual is formed entry by entry, which costs as much as 60 products each.
    passing = data.source.size * (3 * rank + (0 if data.source.even else 60 + rank**2))
    # Conjugate gradients take about 15 rounds, and under bounds about R times as many.
    rounds = min(rank, 15) * (1 if data.problem.unconstrained else max(rank, 4))
    return passing + rounds * (25 * _CALL + 12 * rows * rank**2) + 100 * _CALL
