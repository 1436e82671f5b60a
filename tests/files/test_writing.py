"""What is written goes where `open` would put it, and other programs can read it."""

import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

import cpd_atds as ca
from cpd_atds.files._result_folder import ResultFolder
from cpd_atds.support._csv import write_csv

NAMES = ["é", "Léman 河", "x", "🧪 7"]


@pytest.fixture(scope="module")
def model():
    return ca.cpd(ca.LabelledTensor(np.ones((4, 2, 2)), (NAMES, None, None), ("µ", None, None)), 1)


def test_home_folder_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_csv("~/table.csv", [["a"]], overwrite=False)
    assert (tmp_path / "table.csv").read_text("utf-8-sig") == "a\n"


def test_overwriting_keeps_permissions_and_links(tmp_path, model):
    real, link = tmp_path / "real.npz", tmp_path / "link.npz"
    real.touch(0o600)
    link.symlink_to(real)
    with pytest.raises(FileExistsError, match=r"link\.npz exists"):
        model.save(link)
    model.save(link, overwrite=True)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert ca.load_model(real).labels[0].tolist() == NAMES


def test_folder_is_not_overwritten(tmp_path):
    with pytest.raises(FileExistsError, match="is a folder"):
        write_csv(tmp_path, [["a"]], overwrite=True)


def test_replaced_result_keeps_its_permissions(tmp_path):
    (tmp_path / "a.csv").touch(0o600)
    ResultFolder(tmp_path, "s.json", True).publish(lambda new: (new / "a.csv").write_text("1"), {})
    assert (tmp_path / "a.csv").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "a.csv").read_text() == "1"


def test_matlab_text_has_one_unit_for_each_character(tmp_path, model):
    model.save(tmp_path / "m.mat")
    assert "Léman 河".encode("utf-16")[2:] in (tmp_path / "m.mat").read_bytes()
    saved = loadmat(tmp_path / "m.mat", simplify_cells=True)
    assert list(saved["labels"][0]) == NAMES and saved["mode_names"][0] == "µ"


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octave_reads_whole_labels(tmp_path, model):
    model.save(tmp_path / "m.mat")
    code = "load m.mat; printf('%s|', labels{1}{:}, mode_names{1})"
    run = subprocess.run(["octave", "-q", "--eval", code], cwd=tmp_path, capture_output=True)
    assert run.stdout.decode().split("|")[:-1] == [*NAMES, "µ"]
