"""analyse: the grades, what is missing, the range of the rank, and the advice."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import cpd_atds as ca
from cpd_atds.cli import main
from cpd_atds.cp._request import make_request
from cpd_atds.experiments import cp_problem
from cpd_atds.sources import _sparse
from cpd_atds.support._workers import Workers
from cpd_atds.validate import _assess, _graded_fits, _ranked_fits, _recommend, _replication
from cpd_atds.validate._splits import check_groups

SHAPE = (24, 16, 12)


def compose(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def planted(seed, rank=3, noise=0.1, shape=SHAPE):
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.7, size=(side, rank)) for side in shape]
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    signal = compose(factors)
    return signal + noise * signal.std() * rng.normal(size=shape), factors, rng


def grades(review):
    return [row.grade for row in review.components]


def text(review):
    return " ".join(finding.text for finding in review.findings)


@pytest.mark.parametrize("seed", range(4))
def test_too_low_right_and_too_high_are_told_apart(seed):
    tensor, factors, _ = planted(seed, noise=0.3)
    low, right, high = (ca.analyse(tensor, rank, nonnegative=True) for rank in (2, 3, 4))
    assert low.complete is False and low.status != "validated" and low.selection is None
    assert (right.status, right.complete, grades(right)) == ("validated", True, ["precise"] * 3)
    assert high.status == "not validated" and grades(high).count("chance") >= 1
    further = low._diagnosis.assessment.further
    column = [factor[:, [further.column]] for factor in further.model.factors]
    assert ca.factor_match_score(column, factors) > 0.95


def test_pure_noise_has_no_real_component():
    for seed in range(8):
        review = ca.analyse(np.random.default_rng(seed).normal(size=SHAPE))
        assert review.status == "not validated" and grades(review) == ["chance"]
        assert review.selection.weak


def test_in_heavy_noise_components_are_real_without_being_precise():
    reviews = [ca.analyse(planted(seed, 2, 3.0, (40, 24, 16))[0], 2) for seed in range(6)]
    assert sum(each.status == "validated" and "real" in grades(each) for each in reviews) >= 4


@pytest.mark.parametrize("unit", [1e-120, 1e90])
def test_the_grades_do_not_depend_on_the_units(unit):
    tensor = planted(0, 2, 1.0)[0]
    plain, scaled = (ca.analyse(each, range(1, 4)) for each in (tensor, unit * tensor))
    assert_allclose(*([row.gain for row in r.selection[:2]] for r in (plain, scaled)), rtol=1e-2)
    assert_allclose(
        *([row.replication for row in r.components] for r in (plain, scaled)), atol=1e-3
    )


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}], ids=str)
@pytest.mark.parametrize("storage", ["dask", "sparse"])
def test_every_storage_is_graded(storage, options, monkeypatch):
    monkeypatch.setattr(_sparse, "BLOCK_ENTRIES", 0)
    monkeypatch.setattr(_sparse, "_DENSITY", 0)
    signal, _, rng = planted(0, 1, 0, (12, 9, 8))
    counts = rng.poisson(5 * signal / signal.mean())
    stored = da.from_array(counts) if storage == "dask" else coo_array(counts)
    here, there = (ca.analyse(each, 1, n_starts=1, **options) for each in (counts, stored))
    assert there.complete and grades(there) == grades(here) == ["precise"]
    assert_allclose(there.components[0].explained, here.components[0].explained, rtol=1e-4)


def test_the_shares_are_those_of_their_definitions():
    tensor, _, rng = planted(0)
    tensor[rng.random(SHAPE) < 0.1] = np.nan
    review = ca.review(tensor, ca.cpd(tensor, 3))
    factors, total = review.model.factors, np.nansum(tensor**2)
    design = np.einsum("jr,kr->jkr", *factors[1:]).reshape(-1, 3)

    def residual(columns):
        rows = [(design[~np.isnan(x)][:, columns], x[~np.isnan(x)]) for x in tensor.reshape(24, -1)]
        return sum(np.linalg.lstsq(*row)[1][0] for row in rows)

    for r, row in enumerate(review.components):
        assert_allclose(row.explained, 1 - residual([r]) / total)
        lost = residual([c for c in range(3) if c != r]) - residual([0, 1, 2])
        assert_allclose(row.lost, lost / total)
        assert row.grade is None and review.complete is None


def test_a_component_of_one_sample_is_neither_real_nor_missing():
    """In about one draw in ten, the odd sample takes a component of a half at rank 2 as well."""
    right = []
    for seed in range(8):
        tensor, _, rng = planted(seed, 2, 0.05)
        tensor[7] += 0.02 * np.outer(rng.gamma(0.7, size=16), rng.gamma(0.7, size=12))
        assert "mostly in 7" in text(three := ca.analyse(tensor, 3, nonnegative=True))
        assert three.status == "not validated"
        two = ca.analyse(tensor, nonnegative=True)
        right.append(two.model.rank == 2 and two.complete and "describe the sample 7" in text(two))
        assert right[-1] or two.selection.weak
    assert sum(right) >= 5


def test_replicates_vouch_for_each_other_unless_they_are_grouped():
    """One subject, measured six times, has a compound of its own."""
    found = []
    for seed in range(3):
        tensor, _, rng = planted(seed, 2, 0.05)
        tensor[:6] += 0.01 * np.outer(rng.gamma(0.7, size=16), rng.gamma(0.7, size=12))
        both = (None, np.arange(24) // 6)
        found.append([ca.analyse(tensor, 3, groups=g, nonnegative=True).status for g in both])
    assert all(alone.startswith("validated") for alone, _ in found)
    assert [grouped for _, grouped in found] == ["not validated"] * 3


def test_no_group_is_ever_divided(monkeypatch):
    groups, firsts, cut = np.array(list("aaabbcdddddeffghhhiijjkl")), [], _replication.cut_in_half

    def recorded(request, mode, first):
        firsts.append(request.data.labels[mode][first])
        return cut(request, mode, first)

    monkeypatch.setattr(_replication, "cut_in_half", recorded)
    ca.analyse(ca.LabelledTensor(planted(0)[0], (np.arange(24), None, None)), groups=groups)
    assert len({tuple(first) for first in firsts}) > 1
    for first in firsts:
        assert not {*groups[first]} & {*np.delete(groups, first)} and 9 <= len(first) <= 15


def test_alternating_conditions_do_not_condemn_a_correct_model():
    _, factors, rng = planted(0)
    factors[0][::2, 0] = factors[0][1::2, 1] = 0
    tensor = compose(factors) + 1e-3 * rng.normal(size=SHAPE)
    assert ca.analyse(tensor, 3, nonnegative=True).status == "validated"
    halves = ca.split_half(tensor, 3, nonnegative=True)
    review = ca.review(tensor, ca.cpd(tensor, 3, nonnegative=True), halves=halves)
    assert not halves.validated and review.status == "validated with doubts"
    assert "though random halves agree" in text(review)


def test_review_and_select_rank_share_the_rules():
    tensor = planted(0)[0]
    review = ca.review(tensor, ca.cpd(tensor, 2), halves=ca.split_half(tensor, 2))
    assert review.complete is False and review.status != "validated"
    ours, theirs = ca.analyse(tensor).selection, ca.select_rank(tensor, range(1, 6))
    assert (ours.rank, ours.allowed, ours.weak) == (3, (3, 3), False)
    assert ours.reason == theirs.reason


def test_two_samples_cannot_test_the_rank():
    review = ca.analyse(planted(0, 2, 0.01, (2, 30, 20))[0], nonnegative=True)
    assert review.model.rank == 2 and review.status == "untested"
    assert review.selection.weak and "cannot be tested" in review.selection.reason


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_matrix_has_no_unique_model(nonnegative):
    tensor = planted(0, 2, 0.01, (1, 10, 9))[0]
    review = ca.analyse(tensor, 2, nonnegative=nonnegative)
    assert review.status == "unsound" and "not unique" in review.headline
    assert "not unique" in ca.review(tensor, review.model).headline
    assert "not unique" not in repr(ca.analyse(tensor, 1))


def test_components_with_the_same_scores_are_not_unique():
    factors = planted(0)[1]
    factors[0][:, 1] = factors[0][:, 0]
    review = ca.review(compose(factors), ca.cpd(compose(factors), 3, init=factors))
    assert "not unique" in review.headline and len(review._diagnosis.not_unique) == 2


def test_a_degenerate_fit_gets_a_small_ridge_and_intervals():
    rng = np.random.default_rng(0)
    (a, b), (c, d), (e, f) = (np.linalg.qr(rng.normal(size=(n, 2)))[0].T for n in (24, 11, 10))
    tensor = compose(np.transpose(each) for each in ([b, a, a], [c, d, c], [e, e, f]))
    tensor += 0.02 * rng.normal(size=tensor.shape)
    review = ca.analyse(tensor, 2)
    assert review.model.ridge and not review.model.degenerate
    assert f"has ridge={review.model.ridge:g}" in text(review) and review.intervals.unstable == ()
    with pytest.warns(ca.DegeneracyWarning):
        plain = ca.analyse(tensor, 2, ridge=0)
    assert plain.status == "unsound" and f"With ridge={review.model.ridge:g} it" in text(plain)
    assert review.model.relative_error < 1.1 * plain.model.relative_error


def test_learned_noise_is_advised_only_where_a_fit_with_it_cures_the_trouble():
    cured = 0
    for seed in range(4):
        tensor, _, rng = planted(seed, noise=0)
        levels = rng.lognormal(sigma=1.2, size=(24, 1, 1)) * rng.lognormal(size=(16, 1))
        noise = tensor.std() * levels * rng.normal(size=SHAPE)
        mild, strong = (ca.analyse(tensor + k * noise, 3, nonnegative=True) for k in (0.01, 0.5))
        assert mild._diagnosis.uneven and "sigma" not in text(mild)
        if 'Add sigma="auto"' in text(strong):
            followed = ca.analyse(tensor + 0.5 * noise, 3, nonnegative=True, sigma="auto")
            cured += strong.status == "not validated" and followed.status.startswith("validated")
    assert cured >= 3


def test_fixed_factors_are_not_taken_for_evidence():
    tensor, factors, _ = planted(0, 2)
    review = ca.analyse(tensor, 2, init=factors, constraints={1: "fixed"})
    assert review.status == "validated" and review.complete is None
    both = ca.analyse(tensor, 2, init=factors, constraints={(1, 2): "fixed"})
    assert both.status == "untested" and "nothing to compare" in text(both)


def test_complex_data_and_an_orthogonal_mode_that_limits_the_rank():
    assert ca.analyse(cp_problem((12, 8, 7), 2, snr=20, complex=True).tensor).model.rank == 2
    tensor = cp_problem((12, 8, 2), 2, cosines=0, snr=30).tensor
    review = ca.analyse(tensor, constraints={2: "orthogonal"})
    assert review.model.rank == 2 and review.complete is None


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": [1, 2]}, ValueError, "each of the 24 samples of mode 0, but has 2"),
        ({"groups": "ab" * 12}, TypeError, "must list a label"),
        ({"groups": [1] * 24}, ValueError, "one group"),
        ({"groups": [np.nan, *range(23)]}, ValueError, "no label at position 0"),
        ({"rank": "best"}, ValueError, "'auto', a number or a range"),
        ({"rank": 2, "refine": False}, ValueError, "refine=False"),
        ({"init": planted(0)[1]}, ValueError, "rank of its own"),
        ({"nonneg": True}, TypeError, "no option 'nonneg'"),
    ],
)
def test_bad_input_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        ca.analyse(planted(0)[0], **options)


def test_progress_is_shown_only_when_asked(capsys):
    ca.analyse(planted(0, 1)[0], 1)
    assert capsys.readouterr() == ("", "")
    ca.analyse(planted(0, 1)[0], 1, progress=True)
    printed = capsys.readouterr()
    assert "testing rank 1 on halves" in printed.err and not printed.out


def test_the_page_opens_with_the_table_and_draws_what_is_missing(tmp_path):
    review = pickle.loads(pickle.dumps(ca.analyse(planted(0)[0], 2)))
    review.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    order = [page.index(part) for part in (review.headline, "lost if", "<li", 'alt="further"')]
    assert order == sorted(order)


def test_the_command_line_grades_and_takes_groups(tmp_path, capsys):
    np.save(tmp_path / "x.npy", tensor := planted(0)[0])
    groups = [f"g{number // 3}" for number in range(24)]
    (tmp_path / "groups.txt").write_bytes("\r\n".join([*groups, ""]).encode("utf-8-sig"))
    expected = ca.analyse(tensor[1:], 2, groups=groups[1:]).components
    line = [
        "decompose",
        str(tmp_path / "x.npy"),
        "--rank",
        "2",
        "--json",
        "--drop",
        "0",
        "--groups",
    ]
    for given in (",".join(groups), str(tmp_path / "groups.txt")):
        assert main([*line, given]) == 0
        summary = json.loads(capsys.readouterr().out)
        assert summary["complete"] is False
        found = [row["replication"] for row in summary["components"]]
        assert_allclose(found, [row.replication for row in expected])
    assert main([*line, "a,b"]) == 1 and "each of the 23 samples" in capsys.readouterr().err


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_surplus_component_of_thin_counts_gains_no_more_than_chance(unit):
    for seed in range(2):
        signal, _, rng = planted(seed, 1, 0, (30, 24, 20))
        thin = rng.poisson(0.03 * signal / signal.mean()) * unit
        selection = ca.select_rank(thin, [1, 2], loss="poisson", n_starts=4)
        assert selection.rows[0].gain > 3 and 0.3 < selection.rows[1].gain < 1.2


def in_relative_noise(seed, weights):
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.7, size=(side, len(weights))) for side in (30, 10, 11, 5)]
    units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    signal = np.einsum("r,ir,jr,kr,lr->ijkl", weights, *units)
    return signal * rng.normal(1, 0.25, signal.shape)


def test_a_component_on_the_noisiest_entries_is_neither_missing_nor_real():
    """By its first gain and its halves alone, it would pass in a quarter of these draws."""
    wrong = np.zeros(2)
    for seed in range(18):
        tensor = in_relative_noise(seed, [1, 1])
        right, high = (ca.analyse(tensor, rank, nonnegative=True) for rank in (2, 3))
        wrong += not right.complete, high.status.startswith("validated")
    assert (wrong <= 1).all()


def test_a_faint_component_in_uneven_noise_is_still_found():
    tensors = (in_relative_noise(seed, [1, 1, 0.15]) for seed in range(8))
    assert sum(ca.analyse(each, 2, nonnegative=True).complete for each in tensors) <= 1


def test_learned_noise_seeks_no_further_component_where_noise_hides_none(monkeypatch):
    """The misfit is small and uneven, and each further rank clearly gains by one odd sample."""
    asked, further = [], _assess._further
    monkeypatch.setattr(_assess, "_further", lambda *a: asked.append(a[2]) or further(*a))
    unreplicated = 0
    for seed in range(6):
        tensor, _, rng = planted(seed, rank=2, noise=0)
        tensor += 0.001 * np.geomspace(0.2, 3, 16)[:, None] * rng.normal(size=SHAPE)
        tensor[:4] += 0.006 * rng.normal(size=(4, 16, 1)) * rng.normal(size=(4, 1, 12))
        asked.clear()
        review = ca.analyse(tensor, 2)
        if review._diagnosis.assessment.next_gain > 2:
            unreplicated += bool(review.complete and review._diagnosis.uneven)
            assert asked == [False]
    assert unreplicated >= 3


@pytest.mark.parametrize("options", [{}, {"ridge": 0.05}, {"nonnegative": True}])
@pytest.mark.parametrize("unit", [1e-80, 1, 1e80])
def test_the_share_of_a_rank_is_that_of_the_squared_residuals(options, unit):
    tensor = planted(0, rank=2)[0]
    tensor[0, :3, 1] = np.nan
    rows = ca.select_rank(tensor * unit, [1, 2], **options).rows
    before, after = (np.nansum((tensor - row.model.to_tensor() / unit) ** 2) for row in rows)
    assert rows[1].share == pytest.approx(1 - after / before, rel=1e-6)


@pytest.mark.parametrize("random_state", range(3))
def test_a_surplus_component_does_not_gain_by_the_weights_that_it_has_made(random_state):
    """Under the weights of rank 4, the fourth gains 1.4 times what chance does, and replicates."""
    rng = np.random.default_rng(5)
    signal = compose([rng.gamma(0.7, size=(20, 3)) for _ in range(3)])
    tensor = signal + 0.4 * signal * rng.standard_normal(signal.shape)
    options = {"nonnegative": True, "sigma": "auto", "random_state": random_state}
    selection = ca.select_rank(tensor, range(1, 6), **options)
    assert selection.rank == 3 and selection.rows[3].gain < 1.2


def test_halves_are_fitted_again_only_for_a_model_that_has_changed(monkeypatch):
    ranks, replicate = [], _graded_fits.replicate
    monkeypatch.setattr(
        _graded_fits, "replicate", lambda *a: ranks.append(a[1].rank) or replicate(*a)
    )
    monkeypatch.setattr(_ranked_fits, "_is_unchanged", lambda *_: False)
    request = make_request(planted(0)[0], 3, nonnegative=True)
    splitter = check_groups(request.data, 0)
    graded = _graded_fits.GradedFits(request, splitter, Workers(), _ranked_fits.Progress())
    before = [graded.grading(rank).grades for rank in (2, 3)]
    graded.finish([2])
    assert not graded.gradings
    assert graded.grading(3).grades == before[1] == ("precise",) * 3
    graded.grading(2)
    assert ranks == [2, 3, 2]


def test_no_end_of_the_gains_is_sought_where_learned_noise_shows_none(monkeypatch):
    """The third component gains little by least squares, and clearly under learned noise."""
    sought, small = [], 0
    monkeypatch.setattr(_recommend, "_other_firm_rank", lambda *arguments: sought.append(arguments))
    for seed in range(8):
        _, factors, rng = planted(seed)
        factors[0][:, 2] *= 0.15
        noise = 0.004 * np.geomspace(0.3, 3, 24)[:, None, None] * rng.normal(size=SHAPE)
        sought.clear()
        gain = ca.select_rank(compose(factors) + noise, range(1, 4), nonnegative=True)[2].gain
        small += 1.2 < gain < 2
        assert gain <= 1.2 or not sought
    assert small >= 2
    ca.select_rank(compose(factors) + noise, range(1, 6), nonnegative=True)
    assert sought
