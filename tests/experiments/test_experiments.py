import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import parafac

import cpd_atds as ca
from cpd_atds.experiments import (
    _compare,
    _cp_study,
    _draws,
    _paper,
    _reproduce,
    cp_problem,
    jevd_problem,
)

norm = np.linalg.norm


@pytest.mark.parametrize("complex", [False, True])
def test_cp_problems_have_the_stated_cosines_and_snr(complex):
    problem = cp_problem((6, 7, 2), 3, cosines=(0.9, 0, None), snr=17, complex=complex)
    for factor, cosine in zip(problem.truth.factors, (0.9, 0), strict=False):
        assert_allclose(factor.conj().T @ factor, cosine + (1 - cosine) * np.eye(3), atol=1e-12)
    noise = problem.tensor - problem.truth.to_tensor()
    assert_allclose(20 * np.log10(norm(problem.truth.to_tensor()) / norm(noise)), 17)
    assert_allclose(problem.noise_variance, np.mean(np.abs(noise) ** 2))


def test_jevd_problems_are_the_papers():
    problem = jevd_problem(random_state=3)
    s = problem.diagonalizer
    assert_allclose(np.linalg.svd(s, compute_uv=False), [50, 37.75, 25.5, 13.25, 1])
    clean = np.array([s @ np.diag(row) @ np.linalg.inv(s) for row in problem.eigenvalues])
    assert_allclose(20 * np.log10(norm(clean) / norm(problem.matrices - clean)), 50)
    assert_array_equal(problem.matrices, jevd_problem(random_state=3).matrices)


def test_impossible_cosines_are_refused():
    with pytest.raises(ValueError, match="mode of length 2 at rank 3"):
        cp_problem((2, 5, 5), 3, cosines=0.5)


def test_compare_reports_what_parafac_does(tmp_path):
    problem = cp_problem((10, 10, 10), 3, cosines=0.8, snr=30)
    table = ca.compare(problem.tensor, 3, truth=problem.truth)
    rows = {row.method: row for row in table}
    for name, init in [("svd", "svd"), ("jdtm", ca.cp_init(problem.tensor, 3, method="jdtm"))]:
        calls = []
        fit = parafac(
            problem.tensor, 3, init=init, linesearch=True, n_iter_max=2000, random_state=0,
            callback=lambda *_, calls=calls: calls.append(1),
        )  # fmt: skip
        assert rows[name].n_iter == len(calls) - 1 and rows[name].converged
        assert_allclose(
            rows[name].error, norm(problem.tensor - fit.to_tensor()) / norm(problem.tensor)
        )
    assert rows["atds"].start_match > 0.99 > rows["svd"].start_match
    assert rows["cpd"].error <= min(row.error for row in table) * (1 + 1e-7)

    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        assert [float(r["error"]) for r in csv.DictReader(file)] == [row.error for row in table]
    assert max(map(len, str(table).splitlines())) <= 100


def test_a_failing_method_is_a_row_and_its_text_stays_text(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("<b>singular</b>")

    monkeypatch.setattr(_compare, "initialize_cp", fail)
    table = ca.compare(cp_problem((6, 6, 6), 2, snr=30, complex=True).tensor, 2)
    assert [row.method for row in table if row.error is None] == ["shrt", "jdtm", "svd", "random"]
    assert "real input only" in table.rows[1].note
    assert "&lt;b&gt;singular" in table._repr_html_()


def test_compare_with_gaps_and_a_sweep_limit():
    tensor = cp_problem((8, 8, 8), 2, cosines=0.9, snr=30).tensor
    tensor[0, :3] = np.nan
    table = ca.compare(tensor, 2, max_sweeps=3)
    assert [row.converged for row in table.rows[-3:]] == [False, False, True]
    misfit = np.nansum((tensor - table.rows[-2].model.to_tensor()) ** 2) / np.nansum(tensor**2)
    assert_allclose(table.rows[-2].error, np.sqrt(misfit))


def test_the_paper_study(monkeypatch):
    monkeypatch.setattr(_paper, "SNRS", [30, 50])
    report = _reproduce.reproduce("paper", 2, _draws.Running())
    assert {row.reached for row in report.tables["table3"]} == {1}
    final = {r.method: r.diagonalizer_error for r in report.tables["figure2"] if r.at == 50}
    assert final["ATDS"] < final["JDTM"] < final["sh-rt"]
    assert sorted(report.figures()) == ["figure1", "figure2", "figure3"]


def test_the_cp_study(monkeypatch):
    monkeypatch.setattr(_cp_study, "SNRS", [40])
    report = _reproduce.reproduce("cp", 2, _draws.Running())
    ours = [row for row in report.tables["cp_study"] if row.method == "cpd"]
    assert [0.6 < row.mean_error / row.bound < 1.6 for row in ours] == [True] * 3
    assert len(report.figures()["cp_study"].axes) == 9


def test_a_start_is_not_lost_to_zeros_in_the_gaps():
    tensor = cp_problem((15, 15, 15), 3, cosines=0.7, snr=40).tensor
    tensor[np.random.default_rng(0).random(tensor.shape) < 0.4] = np.nan
    row = ca.compare(tensor, 3, max_sweeps=1).rows[0]
    assert row.error < row.start_error


def test_compare_returns_models_on_the_scale_of_the_input():
    table = ca.compare(cp_problem((6, 6, 6), 2, snr=60).tensor * 1e25, 2)
    assert_allclose(table.rows[-1].model.weights, 1e25, rtol=0.01)
