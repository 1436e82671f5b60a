import json
from pathlib import Path

import numpy as np
import pytest

from cpd_atds.files._result_folder import ResultFolder, to_json


def publish(path, force=False, **texts):
    def write(stage):
        for name, text in texts.items():
            (stage / name).write_text(text)

    return ResultFolder(path, "summary.json", force).publish(write, {"program": "cpd-atds"})


def contents(path):
    return {each.name: each.read_text() for each in path.iterdir()}


def test_force_removes_only_the_earlier_result(tmp_path):
    publish(tmp_path, a="1", stale="1")
    (tmp_path / "notes").write_text("mine")
    assert publish(tmp_path, force=True, a="2") == ["a", "summary.json"]
    found = contents(tmp_path)
    assert json.loads(found.pop("summary.json"))["files"] == ["a", "summary.json"]
    assert found == {"a": "2", "notes": "mine"}


@pytest.mark.parametrize("summary", ['{"files": ["notes"]}', '["notes"]', "not JSON"])
def test_a_foreign_summary_claims_nothing(tmp_path, summary):
    (tmp_path / "summary.json").write_text(summary)
    (tmp_path / "notes").write_text("mine")
    publish(tmp_path, force=True, a="1")
    assert contents(tmp_path)["notes"] == "mine"


def test_a_file_in_the_way_needs_force(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(FileExistsError, match="--force"):
        publish(tmp_path, a="1")
    assert contents(tmp_path) == {"a": "mine"}


@pytest.mark.parametrize("move", range(6))
def test_an_interrupt_at_any_move_restores_the_earlier_result(tmp_path, monkeypatch, move):
    publish(tmp_path, a="1", stale="1")
    before, replace, moves = contents(tmp_path), Path.replace, iter(range(99))

    def interrupted(source, target):
        replace(source, target)
        if next(moves) == move:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, force=True, a="2", b="2")
    assert contents(tmp_path) == before


def test_a_failure_leaves_no_new_folder(tmp_path):
    with pytest.raises(TypeError):
        publish(tmp_path / "x" / "y", a=None)
    assert not list(tmp_path.iterdir())


def test_json_is_strict():
    value = {"a": np.array([1, np.nan]), "b": (np.bool_(True), -np.inf)}
    assert json.loads(to_json(value)) == {"a": [1, None], "b": [True, None]}
