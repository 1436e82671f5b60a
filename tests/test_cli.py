import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import cpd_atds as ca
from cpd_atds import load_model
from cpd_atds.cli import _decompose, _tables, main
from cpd_atds.experiments import cp_problem
from cpd_atds.files import _numpy
from cpd_atds.report import _figures
from cpd_atds.sources import _array

PROBLEM = cp_problem((4, 6, 7), 2, snr=40)
FACTORS = {f"factor_{mode}": factor for mode, factor in enumerate(PROBLEM.truth.factors)}
NAMES = ["=1+1", "$x^$", "_é", "d"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("x.npz", X=PROBLEM.tensor, **{"größe": NAMES}, **FACTORS)


@pytest.fixture
def run(capsys):
    def call(line, code=0):
        assert main(line.split()) == code
        out, err = capsys.readouterr()
        if code:
            assert (out, err.count("\n")) == ("", 1)
            return err
        if "--json" in line:
            return json.loads(out, parse_constant=pytest.fail)
        return out + err

    return call


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr(_tables, "save_figure", lambda figure, path: path.touch())


def rows(path):
    return list(csv.reader(Path(path).read_text("utf-8-sig").splitlines()))


def contents(path):
    return {each.name: each.read_bytes() for each in Path(path).iterdir()}


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], stderr=subprocess.PIPE, **options)


def test_decompose_prints_and_writes_the_model(run):
    text = run("decompose x.npz --rank 2 --out a/b --mat")
    expected, model = ca.cpd(PROBLEM.tensor, 2), load_model("a/b/model.npz")
    assert_allclose(model.to_tensor(), expected.to_tensor())
    for part in (f"{model.relative_error:.6g}", f"{model.weights[1]:.6g}", "consistency"):
        assert part in text
    assert "what was done" not in text
    stages = run("decompose x.npz --rank 2 --verbose").partition("what was done")[2]
    assert all(stage.name in stages for stage in model.stages)

    files = contents("a/b")
    summary = json.loads(files["summary.json"])
    assert sorted(summary["files"]) == sorted(files)
    assert summary["weights"] == model.weights.tolist()
    assert_allclose(summary["core_consistency"], ca.core_consistency(PROBLEM.tensor, model))
    assert files["model.mat"].startswith(b"MATLAB")
    assert all(files[f"{n}.png"][1:4] == b"PNG" for n in ("factors", "convergence", "residuals"))

    header, *body = rows("a/b/factor_0.csv")
    assert header == ["größe", "component_1", "component_2"]
    assert [row[0] for row in body] == ["'=1+1", *NAMES[1:]]
    assert_array_equal(np.array([row[1:] for row in body], float), model.factors[0])
    residuals = [float(row[2]) for row in rows("a/b/residuals.csv") if row[0] == "1"]
    assert_allclose(residuals, ca.residual_per_slice(PROBLEM.tensor, model, mode=1))


def test_complex_factors_get_two_columns(run, no_figures):
    np.save("z.npy", cp_problem((3, 4, 5), 1, complex=True).tensor)
    run("decompose z.npy --rank 1 --out o")
    header, *body = rows("o/factor_1.csv")
    assert header == ["index", "component_1_real", "component_1_imag"]
    values = np.array(body, float) @ [0, 1, 1j]
    assert_array_equal(values, load_model("o/model.npz").factors[1][:, 0])


def test_options_reach_cpd(run):
    np.save("p.npy", abs(PROBLEM.tensor))
    summary = run("decompose p.npy --rank 2 --method eig --nonnegative --no-refine --seed 3 --json")
    options = {"method": "eig", "nonnegative": True, "refine": False, "random_state": 3}
    assert_allclose(summary["weights"], ca.cpd(abs(PROBLEM.tensor), 2, **options).weights)
    assert summary["n_iter"] == 0


def test_mask(run):
    values, mask = PROBLEM.tensor.copy(), np.ones((4, 6, 7), bool)
    values[0, 0, 0], mask[0, 0, 0] = 1e6, False
    np.savez("both.npz", X=values, mask=mask)
    summary = run("decompose both.npz --variable X --mask both.npz --rank 2 --json")
    assert summary["missing_entries"] == 1
    assert summary["relative_error"] < 0.02
    np.save("short.npy", mask[1:])
    assert "short.npy: the mask is 3 x 6 x 7" in run("rank x.npz --mask short.npy", 1)
    np.savez("turned.npz", seen=mask, names=NAMES[::-1])
    assert "labels in mode 0" in run("rank x.npz --mask turned.npz", 1)
    np.savez("two.npz", a=mask, b=mask)
    assert "Name it 'mask'" in run("rank x.npz --mask two.npz", 1)


def test_text_options(run):
    lines = [f"é{i};{j};{k};1,{i}00" for i, j, k in np.ndindex(2, 2, 2)]
    Path("t.csv").write_text("\n".join(["a;b;c;value", *lines]), "cp1252")
    summary = run("decompose t.csv --rank 1 --encoding cp1252 --decimal , --json")
    assert_allclose(summary["weights"], [2 * np.hypot(1, 1.1)])


def test_zero_tensor(run):
    np.save("zero.npy", np.zeros((2, 3, 4)))
    summary = run("decompose zero.npy --rank 2 --json")
    assert (summary["weights"], summary["core_consistency"]) == ([0, 0], None)


def test_an_earlier_result_is_refused_before_the_work(run, no_figures):
    run("decompose x.npz --rank 1 --out o")
    assert "add --force" in run("decompose absent.npy --rank 2 --out o", 1)


def test_force_leaves_no_stale_files_and_keeps_the_rest(run, no_figures):
    assert run("decompose x.npz --rank auto --max-rank 3 --out o --mat --json")["rank"] == 2
    others = run("rank x.npz --max-rank 2 --out o --json")["files"]
    Path("o/factor_9.csv").write_text("mine")
    files = run("decompose x.npz --rank 1 --out o --force --json")["files"]
    assert set(contents("o")) == {*files, *others, "factor_9.csv"}
    assert not {"model.mat", "rank_selection.csv"} & set(files)


def test_inputs_are_never_replaced(run):
    Path("x.npz").rename("model.npz")
    assert "is an input" in run("decompose model.npz --rank 1 --out . --force", 1)
    assert "holds the data" in run("decompose . --rank 1 --out .", 1)


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (OSError(28, "No space left on device"), 1, "error: No space left"),
        (RuntimeError("two\nlines"), 1, "unexpected RuntimeError: two lines"),
    ],
)
def test_a_failure_keeps_the_earlier_result(run, no_figures, monkeypatch, failure, code, message):
    def fail(*_):
        raise failure

    run("decompose x.npz --rank 1 --out o")
    before = contents("o")
    monkeypatch.setattr(_figures, "pictures_of", fail)
    assert message in run("decompose x.npz --rank 2 --out o --force", code)
    assert contents("o") == before


def test_warnings_are_plain(run):
    np.save("noise.npy", np.random.default_rng(0).normal(size=(6, 6, 6)))
    line = "decompose noise.npy --rank 1 --max-iter 1 --tol 0"
    assert "cpd-atds: warning: the fit was still improving" in run(line)
    (warning,) = run(f"{line} --json")["warnings"]
    assert "raise --max-iter" in warning


def test_progress_goes_to_stderr_on_request(capsys, monkeypatch):
    monkeypatch.setattr("cpd_atds.support._progress._DELAY", 0)
    for extra in ([], ["--progress"]):
        main(["decompose", "x.npz", "--rank", "1", "--json", *extra])
        out, err = capsys.readouterr()
        assert json.loads(out)["rank"] == 1
        assert bool(err) == bool(extra)


def test_rank(run):
    assert "Recommended rank: 2." in run("rank x.npz --max-rank 3 --out o")
    assert set(contents("o")) == {"rank.csv", "rank.png", "rank.json"}
    assert [row[0] for row in rows("o/rank.csv")] == ["rank", "1", "2", "3"]


def test_compare_with_both_kinds_of_truth(run):
    ca.cpd(PROBLEM.tensor, 2).save("fit.npz")
    summary = run("compare x.npz --rank 2 --truth x.npz --out o --json")
    assert 0.99 < summary["rows"][-1]["match"] < 1 - 1e-9
    assert len(rows("o/comparison.csv")) == 1 + len(summary["rows"])
    assert_allclose(run("compare x.npz --rank 2 --truth fit.npz --json")["rows"][-1]["match"], 1)
    np.save("y.npy", PROBLEM.tensor[1:])
    assert "of a 4 x 6 x 7 tensor" in run("compare y.npy --rank 2 --truth x.npz", 1)


def test_reproduce_keeps_each_study_as_a_result(run, monkeypatch):
    calls, table = [], ca.select_rank(PROBLEM.tensor, [1])

    def reproduce(study, draws, progress):
        calls.append((study, draws))
        figures = {f"{study}_figure": Figure((1, 1))}
        return SimpleNamespace(tables={study: table}, summary="findings", figures=lambda: figures)

    stand_in = SimpleNamespace(reproduce=reproduce, Report=object)
    monkeypatch.setitem(sys.modules, "cpd_atds.experiments._reproduce", stand_in)
    assert run("reproduce --study cp").startswith("findings")
    assert set(contents("results/reproduce")) == {"cp.csv", "cp_figure.png", "cp.json"}
    assert "cp.json exists" in run("reproduce --study all", 1)
    summary = run("reproduce --study all --quick --force --json")
    assert calls == [("cp", 100), ("paper", 5), ("cp", 5)]
    assert list(summary["tables"]) == ["paper", "cp"]
    assert set(summary["files"]) == set(contents("results/reproduce"))


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("decompose x.npz", 2, "required: --rank"),
        ("decompose x.npz --rank 0", 2, "must be auto or a whole number from 1 to 200"),
        ("compare x.npz --rank auto", 2, "must be a whole number"),
        ("decompose x.npz --rank 2 --mat", 2, "--mat needs --out"),
        ("decompose x.npz --rank 2 --max-rank 3", 2, "--max-rank needs --rank auto"),
        ("decompose x.npz --rank auto --no-refine", 2, "leave out --no-refine"),
        ("rank x.npz --tol nan", 2, "--tol: must be a number"),
        ("rank x.npz --nonneg", 2, "--nonneg (see cpd-atds rank --help)"),
        ("rank x.npz --raman", 2, "--raman needs --scatter"),
        ("rank x.npz --emission 0", 2, "--emission needs --scatter"),
        ("rank x.npz --scatter --scatter-width 5,x", 2, "one to three numbers"),
        ("rank x.npz --scatter --scatter-width 5,5,5", 2, "needs --raman"),
        ("rank x.npz --center 0 --nonnegative", 2, "makes entries negative"),
        ("decompose x.npz --rank 2 --split random", 2, "--split needs --split-half"),
        ("decompose x.npz --rank 2 --split-half --no-refine", 2, "leave out --no-refine"),
        ("rank x.npz --scatter", 1, "wavelengths in nm"),
        ("rank x.npz --drop e", 1, "has no label 'e'"),
        ("rank x.npz --drop 1=6", 1, "mode 1 has no label 6"),
        ("rank x.npz --drop 1=..", 1, "all 6 slices"),
        ("rank x.npz --drop time=1", 1, "no mode has that name"),
        ("rank x.npz --scale 3", 1, "--scale must be from 0 to 2"),
        ("decompose x.npz --rank 1 --drop 1=1.. --sample-mode 1 --split-half", 1, "one slice"),
        ("reproduce --quick --draws 3", 2, "not allowed with"),
        ("rank absent.npy", 1, "absent.npy: No such file"),
        ("rank x.npz --variable Y", 1, "Choose with --variable from: X"),
        ("rank x.npz --out x.npz/o", 1, "x.npz is not a folder"),
    ],
)
def test_errors_take_one_line(run, line, code, message):
    assert message in run(line, code)


@pytest.mark.parametrize("command", ["", "decompose", "rank", "compare", "reproduce"])
def test_help_has_examples(run, command):
    assert f"examples:\n  cpd-atds {command}" in run(f"{command} --help")


def test_a_mapped_file_is_not_copied(run, monkeypatch, no_figures, peak_bytes):
    values = cp_problem((200, 200, 200), 1, snr=30).tensor
    np.save("big.npy", values)
    monkeypatch.setattr(_numpy, "MEMORY_MAP_ABOVE", 0)
    # As for a file that is large enough to be mapped.
    monkeypatch.setattr(_array, "HELD_ENTRIES", 0)
    monkeypatch.setattr(_figures, "pictures_of", lambda *_: {})
    monkeypatch.setattr(_decompose, "report_page", lambda *_: b"")
    line = "decompose big.npy --rank 1 --drop 3,7 --split-half --jobs 1 --out o"
    assert peak_bytes(lambda: run(line))[1] < values.nbytes / 2


def test_matplotlib_is_loaded_only_to_draw_and_pyplot_never():
    script = """if True:
        import sys
        from cpd_atds.cli import main
        assert main("decompose x.npz --rank 1".split()) == 0
        assert "matplotlib" not in sys.modules
        assert main("decompose x.npz --rank 1 --out o".split()) == 0
        assert "matplotlib.pyplot" not in sys.modules
    """
    done = python("-c", script, stdout=subprocess.DEVNULL)
    assert done.returncode == 0, done.stderr


def test_an_ascii_terminal():
    line = "-m cpd_atds decompose x.npz --rank 1"
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = python(*line.split(), stdout=subprocess.PIPE, env=ascii_only)
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"gr\xf6\xdfe" in done.stdout


def test_a_closed_pipe():
    line = "-m cpd_atds decompose x.npz --rank 1"
    reader, writer = os.pipe()
    os.close(reader)
    done = python(*line.split(), stdout=writer)
    os.close(writer)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
