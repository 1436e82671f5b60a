import io
from copy import copy
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds import plots
from cpd_atds.cp._stages import Stage
from cpd_atds.experiments import cp_problem, jevd_problem
from cpd_atds.experiments._compare import ComparisonRow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def tensor():
    labels = (np.array(["$x^$", "_a", "b"]), np.array([30.0, 10, 20, 40]), None)
    values = cp_problem((3, 4, 20), 2, snr=30).tensor
    return ca.LabelledTensor(values, labels, ("$_$", "nm", None))


@pytest.fixture(scope="module")
def model(tensor):
    return ca.cpd(tensor, 2)


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_factors_are_bars_over_categories_and_lines_over_numbers(model):
    bars, numbered, indexed = drawn(plots.plot_factors(model))
    assert_allclose([bar.get_height() for bar in bars.patches], model.factors[0].T.ravel())
    assert [text.get_text() for text in bars.get_xticklabels()] == [r"\$x^\$", "_a", "b"]
    assert legend(bars) == ["1", "2"]
    assert numbered.lines[1].get_xdata().tolist() == [10, 20, 30, 40]
    assert_allclose(numbered.lines[1].get_ydata(), model.factors[1][[1, 2, 0, 3], 1])
    assert (numbered.get_xlabel(), indexed.get_xlabel()) == ("nm", "mode 2")


def test_only_a_new_figure_belongs_to_pyplot(model):
    figure = Figure()
    assert plots.plot_factors(model, figure.subfigures(1, 2)[0].subplots(1, 3)) is figure
    assert not pyplot.get_fignums()
    assert plots.plot_factors(model) is pyplot.gcf()


def test_complex_factors_show_both_parts():
    model = ca.cpd(cp_problem((3, 20, 4), 1, complex=True).tensor, 1)
    ax = drawn(plots.plot_factors(model))[1]
    assert_allclose(ax.lines[0].get_ydata() + 1j * ax.lines[1].get_ydata(), model.factors[1][:, 0])
    assert "dashed: imaginary" in ax.get_ylabel()


def test_a_long_mode_keeps_its_peaks_and_a_high_rank_gets_a_colour_bar():
    factors = [np.ones((side, 11)) for side in (9000, 1, 2, 3, 2)]
    factors[0][4321] = 5
    axes = drawn(plots.plot_factors(factors))
    x, y = axes[0].lines[0].get_data()
    assert len(x) <= 4000
    assert x[y.argmax()] == 4321
    assert [ax.get_ylabel() for ax in axes] == ["loading"] * 5 + ["component"]


def test_convergence(model):
    result = ca.jevd(jevd_problem().matrices)
    (ax,) = drawn(plots.plot_convergence(result))
    assert_allclose(ax.lines[0].get_ydata(), result.history)
    assert ax.get_yscale() == "log"
    (ax,) = drawn(plots.plot_convergence(model))
    assert_allclose(ax.lines[0].get_ydata()[-1], model.relative_error)


def test_zero_errors_stay_in_view():
    zeros = np.zeros((3, 3, 3))
    model = ca.cpd(zeros, 1)
    for result in (model, ca.jevd(jevd_problem().matrices, method="eig")):
        low, high = drawn(plots.plot_convergence(result))[0].get_ylim()
        assert low < 0 < high
    assert legend(*drawn(plots.plot_residuals(zeros, model))) == ["median"]


def test_a_robust_fit_converges_to_its_own_measure_of_error(tensor):
    model = ca.cpd(tensor, 2, loss="cauchy", n_starts=3)
    (ax,) = drawn(plots.plot_convergence(model))
    assert ax.get_ylabel() == "weighted relative error"
    assert_allclose(ax.lines[-1].get_ydata(), model.stages[-1].error)
    assert any("3 starts" in text for text in legend(ax))
    assert not any("restarts" in text for text in legend(ax))


def test_ranks(tensor):
    selection = ca.select_rank(tensor, [1, 2, 3])
    errors, consistency = drawn(plots.plot_ranks(selection))
    assert_allclose(errors.lines[0].get_ydata(), [row.relative_error for row in selection])
    assert any(text.startswith("recommended: 2") for text in legend(errors))
    assert min(consistency.lines[0].get_ydata()) >= 0


def test_residuals_name_the_outlier_unless_it_is_masked(tensor, model):
    values, mask = tensor.values.copy(), np.ones(model.shape, bool)
    values[1, 0, 0] += 9
    values[2, 0, 0] += 5
    mask[1, 0, 0] = False
    assert "largest: _a" in legend(*drawn(plots.plot_residuals(values, model)))
    assert "largest: b" in legend(*drawn(plots.plot_residuals(values, model, mask=mask)))


def test_comparison_with_failed_rows():
    failed = ComparisonRow("shrt", note="failed: real only")
    good = ComparisonRow("atds", error=0.25, converged=True, trace=((1, 0.75), (2, 0.25)))
    (ax,) = drawn(ca.Comparison((good, failed)).plot())
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.5], [2, 0]]
    assert legend(ax) == ["atds + ALS", "shrt: failed"]
    assert legend(*drawn(ca.Comparison((failed,)).plot())) == ["shrt: failed"]


def test_wrong_arguments(model):
    with pytest.raises(ValueError, match="axes must be 3 matplotlib Axes"):
        plots.plot_factors(model, Figure().subplots(2))
    with pytest.raises(TypeError, match="selection must be what select_rank returns"):
        plots.plot_ranks(model)


def test_convergence_spreads_the_iterations_over_the_axes(model):
    traced, errors = copy(model), [0.3 + 10.0**-power for power in range(1, 7)]
    trace = tuple((0.1 * step, error) for step, error in enumerate(errors))
    traced.relative_error = 0.3
    traced.stages = (Stage("compress", "", 0.01, 2.0), Stage("$any$", "", 0.3, 1.0, trace=trace))
    (ax,) = drawn(plots.plot_convergence(traced))
    path = ax.lines[0].get_xydata()
    assert_allclose(path, [*((2 + seconds, error) for seconds, error in trace), (3, 0.3)])
    heights = (ax.transData + ax.transAxes.inverted()).transform(path)[:, 1]
    assert heights[0] < 1 and heights[-1] > 0 and np.diff(heights).max() < -0.1
    assert legend(ax) == ["compress: 2 s", r"\$any\$: 1 s, 6 iterations"]


def maps(figure):
    return [ax.collections[0].get_array().T for ax in drawn(figure) if ax.get_title()]


def test_a_slice_its_model_and_their_difference(tensor, model):
    mask, order = np.arange(20) != 3, [1, 2, 0, 3]
    data, fitted, residual = maps(plots.plot_slice(tensor, model, label="_a", mask=mask))
    assert_allclose(data.filled(np.nan), np.where(mask, tensor.values[1, order], np.nan))
    assert_allclose(fitted, model.to_tensor()[1, order])
    assert_allclose(residual.filled(np.nan), (data - fitted).filled(np.nan))
    values = tensor.values.copy()
    values[:, 2] += 1
    assert drawn(plots.plot_slice(values, model, mode="nm"))[0].get_title() == "data: nm = 20"


@pytest.mark.parametrize("shape", [(2, 3, 4, 5), (2, 1, 1), (2, 1300, 3)])
@pytest.mark.parametrize("complex", [False, True])
def test_slices_of_any_shape(shape, complex):
    problem = cp_problem(shape, 1, snr=20, complex=complex)
    data = maps(plots.plot_slice(problem.tensor, problem.truth, position=1))[0]
    expected = problem.tensor[1].reshape(shape[1], -1)[:: 3 if shape[1] > 600 else 1]
    assert_allclose(data, abs(expected) if complex else expected)


def test_landscapes(model):
    figure = plots.plot_landscapes(model, (2, "$_$"))
    for r, landscape in enumerate(maps(figure)):
        assert_allclose(landscape, np.outer(model.factors[2][:, r], model.factors[0][:, r]))
    assert figure.axes[0].get_yticklabels()[0].get_text() == r"\$x^\$"
    assert len(maps(plots.plot_landscapes(model))) == 2
    with pytest.raises(ValueError, match="two different modes"):
        plots.plot_landscapes(model, (1, "nm"))


def test_leverage_names_both_kinds_of_suspect():
    rng = np.random.default_rng(0)
    factors = [1 + rng.random((side, 2)) for side in (30, 9, 8)]
    factors[0][4, 0] = 30
    values = np.einsum("ir,jr,kr->ijk", *factors) + 0.01 * rng.normal(size=(30, 9, 8))
    values[17] += 0.1 * rng.normal(size=(9, 8))
    (ax,) = drawn(plots.plot_leverage(values, factors))
    assert {text.get_text() for text in ax.texts} == {"4", "17"}
    points = np.column_stack([ca.leverage(factors), ca.residual_per_slice(values, factors)])
    assert_allclose(ax.lines[1].get_xydata(), points[[17, 4]])


def test_crowded_suspects_are_not_overprinted():
    problem = cp_problem((100, 9, 8), 2, snr=30)
    weights, factors = problem.truth
    noise = problem.tensor - np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    problem.tensor[:10] += 4 * noise[0]
    problem.tensor[70] += 40 * noise[0]
    (ax,) = drawn(plots.plot_leverage(problem.tensor, problem.truth))
    ax.figure.draw_without_rendering()
    shown = [text for text in ax.texts if text.get_visible()]
    assert len(ax.texts) > 10 and len(shown) > 1 and shown[0].get_text() == "70"
    for a, b in combinations(shown, 2):
        assert not a.get_window_extent().overlaps(b.get_window_extent())


@pytest.mark.parametrize("order", [1, -1])
def test_leverage_on_shared_axes_hides_no_sample(order):
    problem = cp_problem((40, 9, 8), 2, snr=30)
    factors = [factor.copy() for factor in problem.truth[1]]
    factors[0][3] *= 30
    axes = Figure().subplots(1, 2, sharex=True, sharey=True)
    for ax, fit in zip(axes, [factors, problem.truth][::order], strict=True):
        plots.plot_leverage(problem.tensor, fit, ax=ax)
    assert axes[0].get_ylim()[1] > ca.residual_per_slice(problem.tensor, factors).max()
    assert axes[0].get_xlim()[1] > ca.leverage(factors).max()


def test_a_slice_without_a_label_goes_by_its_position(tensor, model):
    assert plots.plot_slice(tensor, model, mode=2, label=7).axes[0].get_title().endswith("= 7")


def test_legends_leave_narrow_panels_their_width():
    halves = ca.split_half(cp_problem((16, 20, 15, 14), 4, snr=50).tensor, 4)
    for plot, shown, count in (
        (plots.plot_split_half, halves, 3),
        (plots.plot_factors, halves.models[0], 4),
    ):
        figure = Figure((3 * count, 3), layout="constrained")
        plot(shown, figure.subplots(1, count)).draw_without_rendering()
        first = figure.axes[0]
        assert first.get_legend().get_window_extent().width <= first.bbox.width
        assert first.bbox.width > 1.9 * figure.dpi


def test_partners_in_the_halves_lie_on_each_other():
    halves = ca.split_half(cp_problem((12, 20, 5), 3, snr=50).tensor, 3)
    halves.models[1].factors[1] *= -1
    lines, bars = drawn(plots.plot_split_half(halves))
    first, second = np.reshape([line.get_ydata() for line in lines.lines[:6]], (2, 3, 20))
    assert_allclose(first, second, atol=0.02)
    heights = [bar.get_height() for bar in bars.patches]
    assert_allclose(np.ravel([line.get_ydata() for line in bars.lines[:3]]), heights, atol=0.02)
