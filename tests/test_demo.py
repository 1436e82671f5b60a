import runpy
from pathlib import Path

import numpy as np

import cpd_atds as ca

DATA = Path(__file__).parents[1] / "data"


def test_the_demo_tensor_is_what_its_script_makes_and_gives_back_its_factors():
    made = runpy.run_path(DATA / "simulate.py")["simulate"]()
    loaded = ca.load(DATA / "fluorescence.npz")
    np.testing.assert_allclose(loaded.values, made["simulated_intensity"], atol=1e-9)
    model = ca.cpd(loaded, 3)
    assert model.mode_names == ("sample", "emission", "excitation")
    assert ca.factor_match_score(model, [made[f"factor_{mode}"] for mode in range(3)]) > 0.999


def test_the_raw_mixtures_are_what_their_script_makes_and_bear_out_the_first_tutorial():
    made = runpy.run_path(DATA / "simulate.py")["simulate_raw"]()
    raw = ca.load(DATA / "raw_mixtures.npz")
    np.testing.assert_allclose(raw.values, made["simulated_intensity"], atol=1e-4)
    masked = ca.preprocess(raw, mask=ca.scatter_mask(raw))
    model = ca.cpd(masked.drop("sample", labels=["s11", "s28"]), 3, nonnegative=True)
    amounts = np.delete(made["concentrations"], [10, 27], axis=0)
    truth = [amounts, made["true_emission"], made["true_excitation"]]
    assert ca.factor_match_score(model, truth) > 0.999
    scores = ca.project(masked, model)
    assert scores.labels[scores.misfit].tolist() == ["s11", "s28"]
