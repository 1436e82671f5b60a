"""report.html: the verdict, and then the evidence for it."""

import shlex
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..analysis._rank import RankSelection
from ..analysis._split_half import SAME_COSINE
from ..files._result_folder import PROGRAM
from ..numerics._modes import mode_title
from ..support._table import Table
from ._diagnosis import Diagnosis
from ._facts import STAGE_HEADINGS, fit_facts, stage_rows
from ._html import Markup, folded, page, picture, table, tag
from ._prepare import label_texts, labels_of
from ._verdict import Verdict

REPORT = "report.html"
# The CSV files hold every row. More than this would only make the page slow to open.
_MAX_ROWS = 500
_MEANINGS = {
    "Constraints": "What the profiles were made to obey.",
    "Loss": "How residuals count. Huber's and Cauchy's give less weight to outlying entries.",
    "Relative error": "The size of the residual, as a share of the size of the data.",
    "Explained variance": "The share of the data's sum of squares that the model accounts for.",
    "Core consistency": "Near 100 if the components act separately. It says little below rank 3.",
    "Starts": "A fit that several starts reach is probably the best one.",
    "Split-half match": "1 if both halves of the samples give the same components.",
}


def write_report(
    args: Namespace,
    diagnosis: Diagnosis,
    verdict: Verdict,
    selection: RankSelection | None,
    warned: list[str],
    folder: Path,
) -> None:
    """The figures must already be in the folder."""
    title = f"A model of {args.file.resolve().name} at rank {diagnosis.model.rank}"
    parts = [
        _verdict(verdict),
        *_factors(diagnosis, folder),
        *_diagnostics(diagnosis, selection, warned, folder),
        *_samples(diagnosis, folder),
        *_origin(args, diagnosis, folder),
    ]
    (folder / REPORT).write_bytes(page(title, *parts))


def _verdict(verdict: Verdict) -> Markup:
    items = (
        tag("li", tag("b", level), tag("span", text), class_=level)
        for level, text in verdict.findings
    )
    tone = "good" if verdict.status == "validated" else verdict.findings[0].level
    return tag("section", tag("h2", verdict.headline), tag("ul", *items), class_=f"verdict {tone}")


def _factors(diagnosis: Diagnosis, folder: Path) -> Iterator[Markup]:
    model, samples = diagnosis.model, diagnosis.data.sample_mode
    yield tag("h2", "Factors")
    yield tag(
        "p",
        "The model is a sum of components. Each has a weight, which is its size, and a profile of "
        "unit length in every mode. The table says where each profile peaks.",
    )
    peaks = [
        label_texts(labels_of(model, mode, len(factor))[np.abs(factor).argmax(axis=0)])
        for mode, factor in enumerate(model.factors)
    ]
    names = [name or f"mode {mode}" for mode, name in enumerate(model.mode_names)]
    yield table(
        ["component", "weight", *(f"peak in {name}" for name in names)],
        (
            [r + 1, f"{weight:.6g}", *(p[r] if weight else "-" for p in peaks)]
            for r, weight in enumerate(model.weights)
        ),
    )
    yield picture(folder / "factors.png", "The profiles in each mode, a colour for each component.")
    yield picture(folder / "landscapes.png", "Each component over two modes, without its weight.")
    scores = model.factors[samples][:_MAX_ROWS] * model.weights
    rows = (
        [label, *(f"{score:.5g}" for score in row)]
        for label, row in zip(label_texts(diagnosis.samples), scores, strict=False)
    )
    yield folded(
        f"Scores of the {_how_many(model.shape[samples])}samples, with the weights included",
        table([names[samples], *(f"component {r + 1}" for r in range(model.rank))], rows),
    )


def _diagnostics(
    diagnosis: Diagnosis, selection: RankSelection | None, warned: list[str], folder: Path
) -> Iterator[Markup]:
    yield tag("h2", "Diagnostics")
    facts = fit_facts(diagnosis).items()
    yield table([], ([name, value, _MEANINGS.get(name, "")] for name, value in facts))
    for warning in warned:
        yield tag("p", tag("b", "Warning: "), warning)
    if diagnosis.halves is not None:
        yield tag("h3", "Split halves")
        sizes = " and ".join(str(len(part)) for part in diagnosis.halves.positions)
        yield tag(
            "p",
            f"The samples were split into {sizes}, and each half was fitted by itself. A component "
            f"agrees if its two profiles have a cosine of {SAME_COSINE} or more in every mode.",
        )
        yield _as_table(diagnosis.halves)
        yield picture(
            folder / "split_half.png",
            "Where the halves agree, their profiles coincide. A profile's sign is arbitrary.",
        )
    if selection is not None:
        yield tag("h3", "Choice of rank")
        yield _as_table(selection)
        yield picture(folder / "rank_selection.png", "The evidence for each rank.")
    yield tag("h3", "Residuals")
    yield picture(
        folder / "residuals.png",
        "The root mean square (RMS) residual of each slice. A peak is a part of the data that the "
        "model misses.",
    )


def _samples(diagnosis: Diagnosis, folder: Path) -> Iterator[Markup]:
    suspects, found = diagnosis.suspects(), diagnosis.screening
    title = mode_title(diagnosis.data.sample_mode, diagnosis.model.mode_names)
    yield tag("h2", "Suspect samples")
    yield tag(
        "p",
        f"The samples are the slices of {title}. One with a high residual is not described by the "
        "model. One with a high leverage steers the model, and near 1 it has a component to "
        "itself. That need not be a fault: a pure or strong sample has a high leverage too. ",
        tag("b", "" if suspects else "No sample stands out."),
    )
    if suspects:
        yield table(
            [f"{_how_many(len(suspects))}suspects", "RMS residual", "leverage", "stands out by"],
            (
                [
                    each["label"],
                    f"{each['rms_residual']:.4g}",
                    f"{each['leverage']:.3f}",
                    " and ".join(why for why in ("residual", "leverage") if each[f"high_{why}"]),
                ]
                for each in suspects[:_MAX_ROWS]
            ),
        )
    limits = f"The limit for the residual is {found.residual_limit:.4g}"
    if found.leverage_limit < 1:
        limits += f", and for the leverage {found.leverage_limit:.2f}."
    else:
        limits += ". There are too few samples for a limit on the leverage."
    yield picture(folder / "leverage.png", f"Each point is a sample. {limits}")
    yield picture(
        folder / "worst_sample.png",
        "The sample with the largest residual; gaps are grey. A good model leaves only noise. A "
        "ridge is scatter, and a hill is something that the model lacks.",
    )


def _origin(args: Namespace, diagnosis: Diagnosis, folder: Path) -> Iterator[Markup]:
    yield tag("h2", "How this was made")
    yield tag("p", f"Version {__version__} of {PROGRAM} ran this command:")
    yield tag("pre", shlex.join([PROGRAM, *args.argv]))
    if diagnosis.data.steps:
        yield tag(
            "p", "It prepared the data as follows, and everything above refers to the result."
        )
        yield tag("ol", *(tag("li", step) for step in diagnosis.data.steps))
    yield picture(
        folder / "convergence.png", "The error during the fit, by its distance from the final one."
    )
    yield folded("The stages of the fit", table(STAGE_HEADINGS, stage_rows(diagnosis.model)))


def _as_table(result: Table[Any]) -> Markup:
    return tag("div", Markup(result._repr_html_()), class_="scroll")


def _how_many(count: int) -> str:
    return f"first {_MAX_ROWS} " if count > _MAX_ROWS else ""
