import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np

import cpd_atds as ca

RELEASED = Path(__file__).parents[1] / "released"


def test_a_trace_comes_back_from_a_file_as_tuples(tmp_path):
    model = ca.load_model(RELEASED / "d979e3a_model.npz")
    traced = replace(model.stages[-1], trace=((0.1, np.float32(0.5)), (0.2, 1 / 3)))
    model.stages = (*model.stages[:-1], traced)
    model.save(tmp_path / "m.npz")
    stages = ca.load_model(tmp_path / "m.npz").stages
    assert stages == model.stages
    assert stages[-1].trace == ((0.1, 0.5), (0.2, 1 / 3))


def test_stages_of_the_release_have_empty_traces():
    pickled = pickle.loads((RELEASED / "d979e3a_model.pickle").read_bytes())
    for model in (pickled, ca.load_model(RELEASED / "d979e3a_model.npz")):
        assert {stage.trace for stage in model.stages} == {()}
