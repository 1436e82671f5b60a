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
