import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds import plots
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


def test_ranks(tensor):
    selection = ca.select_rank(tensor, [1, 2, 3])
    errors, consistency = drawn(plots.plot_ranks(selection))
    assert_allclose(errors.lines[0].get_ydata(), [row.relative_error for row in selection])
    assert "recommended: 2" in legend(errors)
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
