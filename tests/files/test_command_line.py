"""The command line fits what can be fitted, and says what it left out."""

import json
import os
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.cli import main

X = np.einsum("ir,jr,kr->ijk", *(np.random.default_rng(n).uniform(size=(n, 2)) for n in (3, 5, 4)))


def write_folder(folder, values, names=("s1", "s2", "s3")):
    folder.mkdir()
    for name, matrix in zip(names, values, strict=True):
        rows = np.column_stack([np.arange(310, 360, 10), matrix])
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header="em,250,260,270,280")
    return str(folder)


@pytest.mark.parametrize("how", ["gaps", "mask"])
def test_slices_with_nothing_observed_are_left_out(tmp_path, capsys, how):
    seen = np.ones(X.shape, bool)
    seen[:, 0] = seen[:, :, 2] = False
    folder = write_folder(tmp_path / "in", X if how == "mask" else np.where(seen, X, np.nan))
    np.save(tmp_path / "mask.npy", seen)
    mask = ["--mask", str(tmp_path / "mask.npy")] * (how == "mask")
    assert main(["decompose", folder, "--rank=2", "--out", str(tmp_path / "out"), *mask]) == 0
    assert re.search(r"nothing is observed there, 1 of 5 in mode 1.*: 310", capsys.readouterr().out)
    model = ca.load_model(tmp_path / "out" / "model.npz")
    assert_allclose(model.to_tensor(), X[:, 1:, [0, 1, 3]], rtol=1e-5)
    assert model.labels[2].tolist() == [250, 260, 280]


def test_file_name_that_is_not_utf8(tmp_path):
    odd = os.fsdecode(b"L\xe9man")
    folder = write_folder(tmp_path / odd, X, [odd, "s2", "s3"])
    out = tmp_path / f"{odd} fit"
    assert main(["decompose", folder, "--rank=2", "--mat", "--out", str(out)]) == 0
    assert ca.load_model(out / "model.npz").labels[0][0] == r"L\xe9man"
    assert ca.load(folder, encoding="cp1252").labels[0][0] == "Léman"


def test_keys_settle_a_table(tmp_path, capsys):
    rows = [f"{i},{j},{k},{x},{2 * x}\n" for (i, j, k), x in np.ndenumerate(X)]
    (tmp_path / "t.csv").write_text("i,j,k,a,b\n" + "".join(rows))
    command = ["decompose", str(tmp_path / "t.csv"), "--rank=2", "--json"]
    assert main(command) == 1
    assert "with --keys, such as i, j, k" in capsys.readouterr().err
    assert main([*command, "--keys", "i,j,k"]) == 0
    assert json.loads(capsys.readouterr().out)["shape"] == [3, 5, 4, 2]


@pytest.mark.parametrize(
    ("name", "start", "module", "package"),
    [
        ("x.nc", b"CDF\x01", "netCDF4", "netCDF4"),
        ("x.xls", b"\xd0\xcf\x11\xe0", "python_calamine", "python-calamine"),
    ],
)
def test_absent_library_is_named(tmp_path, capsys, monkeypatch, name, start, module, package):
    (tmp_path / name).write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["rank", str(tmp_path / name)]) == 1
    error = capsys.readouterr().err
    assert f"pip install {package}" in error and "unexpected" not in error
