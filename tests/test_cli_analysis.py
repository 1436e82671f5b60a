"""The command line from raw spectra to the report."""

import base64
import csv
import json
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.cli import main
from cpd_atds.cp._fit import fit as real_fit
from cpd_atds.cp._stages import Stage
from cpd_atds.experiments import cp_problem
from cpd_atds.validate import _ranked_fits

EMISSION, EXCITATION = np.arange(286, 520, 6), np.arange(240, 312, 6)
ODD = '<script>alert("&")</script>, a=b'
NAMES = [ODD if number == 5 else f"s{number}" for number in range(14)]
CLEAN = ["--scatter", "--drop", ODD]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """Two fluorophores, Rayleigh scatter, and one noisy sample."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    values = np.einsum(
        "ir,jr,kr->ijk",
        1 + 0.7 * np.sin(np.arange(14)[:, None] + [0, 2]),
        np.exp(-(((EMISSION[:, None] - [350, 410]) / 30) ** 2)),
        np.exp(-(((EXCITATION[:, None] - [265, 295]) / 20) ** 2)),
    )
    values += 0.3 * np.exp(-(((EMISSION[:, None] - EXCITATION) / 4) ** 2))
    values += (
        rng.normal(size=values.shape) * np.where(np.arange(14) == 5, 0.05, 0.005)[:, None, None]
    )
    np.savez("eem.npz", X=values, sample=NAMES, emission=EMISSION, excitation=EXCITATION)
    return ca.load("eem.npz")


@pytest.fixture
def run(capsys):
    def call(*flags, file="eem.npz", rank=2):
        assert main(["decompose", file, "--rank", str(rank), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return call


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


def findings(summary, level):
    return " ".join(f["text"] for f in summary["verdict"]["findings"] if f["level"] == level)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append((self.tags[-1][0] if self.tags else None, text))


def test_following_the_verdicts_leads_to_a_validated_model(run):
    assert "--scatter" in findings(run(), "caution")
    second = run("--scatter")
    assert second["verdict"]["status"] == "validated with doubts"
    assert [each["label"] for each in second["suspect_samples"]] == [ODD]
    advice = shlex.split(findings(second, "caution").partition("add: ")[2])
    assert run("--scatter", *advice)["verdict"]["status"] == "validated"
    assert run("--scatter", *advice, "--no-validate")["verdict"]["status"] == "untested"
    assert run("--scatter", *advice, "--split-half")["verdict"]["status"] == "validated"
    assert run(*CLEAN, "--split-half", rank=3)["verdict"]["status"] in ("not validated", "unsound")
    assert "says little" in findings(run(*CLEAN, "--split-half", rank=6), "caution")


def test_the_flags_do_what_the_library_does(run, data, no_figures):
    line = "--drop s1,s3 --drop s3 --drop emission=300..320,480.. --scatter --scatter-width 10,12,4"
    line += " --raman --center sample --scale 2 --split-half --split contiguous --out o"
    summary = run(*line.split())
    data = data.drop(0, labels=["s1", "s3"]).drop(1, labels=[304, 310, 316, *range(484, 520, 6)])
    data = ca.preprocess(ca.fluorescence.remove_scatter(data, (10, 12, 4), True), center=0, scale=2)
    model = ca.load_model("o/model.npz")
    assert_allclose(model.to_tensor(), ca.cpd(data, 2).to_tensor(), atol=1e-6)
    np.testing.assert_equal(model.labels, data.labels)
    assert_allclose(
        summary["split_half"]["match"], ca.split_half(data, 2, split="contiguous").match
    )
    with np.load("o/preprocessing.npz") as steps:
        assert_allclose(
            model.to_tensor() * steps["scale"] + steps["offset"], data.undo(model).values
        )
    assert summary["preparation"][0] == "Dropped 2 of 14 in mode 0 (sample): s1, s3."
    leverages = np.loadtxt("o/samples.csv", delimiter=",", skiprows=1, usecols=2, quotechar='"')
    assert_allclose(leverages, ca.leverage(model))


def test_a_mask_file_and_the_scatter_both_count(run, data):
    mask = np.random.default_rng(1).random(data.values.shape) > 0.1
    np.save("mask.npy", mask)
    kept = ca.preprocess(data, mask=mask).drop(0, labels="s2")
    expected = ca.fluorescence.remove_scatter(kept)
    summary = run("--mask", "mask.npy", "--scatter", "--drop", "s2")
    assert summary["missing_entries"] == np.isnan(expected.values).sum()


def test_samples_in_the_last_mode_keep_their_numbers(run, data):
    np.savez("t.npz", X=data.values.transpose(2, 1, 0), ex=EXCITATION, em=EMISSION)
    summary = run("--scatter", "--drop", "0,1", file="t.npz")
    assert (summary["sample_mode"], summary["shape"][2]) == (2, 12)
    assert [each["label"] for each in summary["suspect_samples"]] == [5]


def test_cutting_scatter_names_the_wavelength_modes(run, data):
    Path("folder").mkdir()
    for number, matrix in enumerate(data.values):
        table = np.column_stack([[0, *EMISSION], np.vstack([EXCITATION, matrix])]).astype(str)
        table[0, 0] = ""
        np.savetxt(f"folder/{number}.csv", table, "%s", ",")
    summary = run("--scatter", "--drop", "excitation=240", file="folder")
    assert summary["mode_names"] == ["sample", "emission", "excitation"]
    assert summary["shape"][2] == len(EXCITATION) - 1


def test_rank_takes_the_same_preparation(capsys):
    assert main(["rank", "eem.npz", "--max-rank", "3", *CLEAN]) == 0
    text = capsys.readouterr().out
    assert text.startswith("Dropped 1 of 14") and "Recommended rank: 2" in text


def test_the_report_is_whole_and_labels_stay_text(run):
    line = ["--scatter", "--split-half", "--out", "my <b>"]
    summary = run(*line)
    page = Page("my <b>/report.html")
    headings = [text for tag, text in page.texts if tag == "h2"]
    assert headings[0] == summary["verdict"]["headline"]
    assert headings[1:] == [
        "Factors",
        "Scores",
        "Diagnostics",
        "Suspect samples",
        "How this was made",
    ]
    assert ("td", ODD) in page.texts and not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    (command,) = (text for tag, text in page.texts if tag == "pre")
    assert shlex.split(command) == [
        "cpd-atds",
        "decompose",
        "eem.npz",
        "--rank",
        "2",
        "--json",
        *line,
    ]
    sources = [each["src"].split(",") for _, each in page.tags if "src" in each]
    assert {kind for kind, _ in sources} == {"data:image/png;base64"}
    figures = {path.read_bytes() for path in Path("my <b>").glob("*.png")}
    assert {base64.b64decode(content) for _, content in sources} == figures


@pytest.mark.parametrize(
    ("values", "flags", "status", "words"),
    [
        (np.zeros((3, 3, 3)), [], "unsound", "describes nothing"),
        (cp_problem((9, 8, 7), 2).tensor, ["--no-validate"], "untested", "No sample stands out"),
        (cp_problem((9, 8, 7), 2, snr=20).tensor, ["--no-refine"], "doubtful", "algebraic start"),
        (cp_problem((6, 5, 4, 3), 2, complex=True).tensor, ["--split-half"], "validated", "random"),
    ],
)
def test_other_verdicts(run, no_figures, values, flags, status, words):
    np.save("x.npy", values)
    assert run(*flags, "--out", "o", file="x.npy")["verdict"]["status"] == status
    assert words in Path("o/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("facts", "level", "words"),
    [
        ({"degenerate": (0, 1)}, "fault", "degenerate in components 1 and 2"),
        ({"converged": False}, "caution", "Raise --max-iter"),
        ({"n_starts": 9, "n_agreeing": 1}, "caution", "Only one of the 9 starts"),
        ({"n_starts": 9, "n_agreeing": 4}, "good", "4 of the 9 starts"),
    ],
)
def test_the_verdict_repeats_what_the_model_records(run, monkeypatch, facts, level, words):
    def fit(*arguments, **options):
        model = real_fit(*arguments, **options)
        vars(model).update(facts, stages=(*model.stages, Stage("unsound", "", None, 0.0)))
        return model

    monkeypatch.setattr(_ranked_fits, "fit", fit)
    assert words in findings(run(*CLEAN, "--no-validate"), level)


def test_halves_do_not_validate_a_model_that_differs_from_them(run, monkeypatch):
    def fit(*arguments, **options):
        model = real_fit(*arguments, **options)
        model.factors[1] = model.factors[1][::-1]
        return model

    monkeypatch.setattr(_ranked_fits, "fit", fit)
    summary = run(*CLEAN, "--split-half")
    assert summary["split_half"]["validated"] and summary["verdict"]["status"] == "not validated"


def table_in(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def test_the_learned_noise_reaches_the_tables_and_the_page(run, data, no_figures):
    plain = run("--scatter")
    assert plain["uneven_residuals"] and "gives the same components" in findings(plain, "good")
    learned = run("--scatter", "--sigma", "auto", "--ridge", "1e-3", "--out", "o")
    assert learned["ridge"] == 1e-3 and not learned["uneven_residuals"]
    assert learned["noise"]["noisiest"][0]["label"] == ODD and ODD in findings(learned, "note")
    scales = [float(row["scale"]) for row in table_in("o/noise.csv") if row["mode"] == "0"]
    assert_allclose(scales, np.where(np.arange(14) == 5, 10, 1), rtol=0.2)
    assert "noise.png" in learned["files"] and "<script>" not in Path("o/report.html").read_text()
    assert main(["project", "eem.npz", "--model", "o"]) == 0


@pytest.mark.parametrize("flag", ["--ridge=-1", "--ridge=Auto", "--sigma=Auto"])
def test_a_wrong_noise_or_ridge_names_auto(flag, capsys):
    assert main(["decompose", "eem.npz", "--rank", "2", flag]) != 0
    assert "auto" in capsys.readouterr().err


def test_bootstrap_reaches_the_tables_and_the_page(run, data, no_figures):
    summary = run(*CLEAN, "--bootstrap", "--out", "o")
    assert [row["stable"] for row in summary["bootstrap"]["rows"]] == [True, True]
    clean = data.drop(0, labels=[ODD])
    clean = ca.fluorescence.remove_scatter(clean)
    bands = ca.bootstrap(clean, ca.load_model("o/model.npz"))
    written = [float(row["component_2_upper"]) for row in table_in("o/factor_1.csv")]
    assert_allclose(written, bands.upper[1][:, 1], atol=1e-6)
    assert "95% intervals" in Path("o/report.html").read_text("utf-8")


def test_review_gives_the_same_verdict_in_python_terms(run, data, no_figures):
    summary = run("--scatter", "--split-half")
    masked = ca.preprocess(data, mask=ca.scatter_mask(data))
    review = ca.review(masked, ca.cpd(masked, 2), halves=ca.split_half(masked, 2))
    assert review.status == summary["verdict"]["status"] == "validated with doubts"
    levels = [finding["level"] for finding in summary["verdict"]["findings"]]
    assert [finding.level for finding in review.findings] == levels
    assert not any("--" in finding.text for finding in review.findings)
    advised = eval(review.findings[0].text.split("fit: ")[1], {"data": masked})
    assert advised.labels[0].tolist() == [name for name in NAMES if name != ODD]


def test_an_unstable_component_gets_no_bounds_in_the_tables(tmp_path, no_figures):
    rng = np.random.default_rng(0)
    tensor = np.einsum("i,j,k->ijk", *(1 + rng.random(n) for n in (20, 9, 8)))
    np.save(tmp_path / "x.npy", tensor + 0.05 * rng.normal(size=tensor.shape))
    flags = ["--rank", "2", "--bootstrap", "--out", str(tmp_path / "o")]
    main(["decompose", str(tmp_path / "x.npy"), *flags])
    rows = table_in(tmp_path / "o" / "factor_1.csv")
    assert all(row["component_2_lower"] == row["component_2_upper"] == "" for row in rows)
    assert all(float(row["component_1_lower"]) < float(row["component_1"]) for row in rows)
