"""The whole analysis of a measured tensor, beside an earlier release and tensorly with TLViz."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measured_data import tensor_named
from measured_peer import PATIENCE
from report import duration, section

# The release before the analysis used more than one core.
RELEASE = "173603e"
# Each tensor of the measured suite, whether its factors are non-negative, and its mode of samples.
SUITE = [
    ("dorrit", True, 0),
    ("dorrit_included", False, 0),
    ("dorrit_included", True, 0),
    ("sugar", False, 0),
    ("sugar", True, 0),
    ("kinetic", True, 0),
    ("IL-2", True, 0),
    ("Indian Pines", True, 0),
    ("oslo_bike", True, 0),
    ("hangzhou", True, 1),
    ("birmingham", True, 1),
    ("tv", False, 2),
]
OTHERS = [("port_survey", True, 0, None), ("dorrit", True, 0, "auto")]
ROOT = Path(__file__).resolve().parents[1]


def run(program: str, package: Path, file: Path, **settings: object) -> dict:
    """In a new process, which imports the package from the folder `package`."""
    script = Path(__file__).with_name("analysis_run.py")
    command = [sys.executable, script, program, file, json.dumps(settings)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def beside_release(folder: Path, name: str, settings: dict) -> tuple[list[str], list[float]]:
    """The cells of a row, and how many times sooner each of our runs is than the release's."""
    np.save(file := folder / "tensor.npy", tensor_named(name))
    old = run("release", folder, file, **settings)
    one, two = (run("now", ROOT, file, n_jobs=count, **settings) for count in (1, 2))
    times = [one["seconds"], two["seconds"], two["again"]]
    patience = max(PATIENCE, two["seconds"])
    peer = run("tensorly", ROOT, file, rank=two["rank"], patience=patience, **settings)
    cells = [
        f"{duration(old['seconds'])} ({old['rank']})",
        f"{duration(times[0])} ({one['rank']})",
        *map(duration, times[1:]),
        "≥ " * peer["unfinished"] + duration(peer["seconds"]),
        f"{old['seconds'] / times[1]:.1f}",
        ", ".join(f"{each['bytes'] / 1e6:.0f}" for each in (old, one, two)),
    ]
    return cells, [old["seconds"] / each for each in times]


def whole_analysis() -> None:
    """The release is taken from this repository's history."""
    rows, ratios = [], []
    with tempfile.TemporaryDirectory() as temporary:
        archive = subprocess.check_output(["git", "archive", RELEASE, "cpd_atds"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", temporary], input=archive, check=True)
        for name, nonnegative, mode, *sigma in SUITE + OTHERS:
            if tensor_named(name) is None:
                continue
            settings = {"nonnegative": nonnegative, "mode": mode, "sigma": next(iter(sigma), None)}
            cells, sooner = beside_release(Path(temporary), name, settings)
            title = name + ", free" * (not nonnegative) + ', `sigma="auto"`' * any(sigma)
            rows.append([title, *cells])
            ratios += [sooner] * (not sigma)
    medians = (f"{each:.1f} times sooner" for each in np.median(ratios, axis=0))
    rows.insert(len(ratios), ["Median of the suite", "", *medians, "", "", ""])
    headings = ["Data", RELEASE, "1 job", "2 jobs", "2 jobs, again", "tensorly", "Times sooner"]
    section("The whole analysis", [*headings, "Memory/MB"], rows)
