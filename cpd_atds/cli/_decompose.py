"""The decompose command."""

import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis._halves import cut_in_half
from ..analysis._preprocess import PreprocessedTensor
from ..cp._cpd import cpd
from ..cp._format import stage_record
from ..files._model_csv import table_names, write_tables
from ..support._csv import write_csv
from ._diagnosis import Diagnosis, diagnose
from ._facts import STAGE_HEADINGS, fit_facts, stage_rows
from ._fit_flags import constraints_record, fit_options, options_record
from ._init import read_init
from ._outputs import MODEL, SUMMARY, Outcome, deliver, header, result_folder, save_figure, wrap
from ._prepare import prepare
from ._recipe import STEPS
from ._report import REPORT, write_report
from ._tables import ranks_record, try_ranks, write_ranks
from ._verdict import Verdict, judge

_FIGURES = ("factors", "landscapes", "convergence", "residuals", "leverage", "worst_sample")
_SELECTION = "rank_selection"
_SAMPLES, _HALVES = "samples.csv", "split_half.csv"


def run_decompose(args: Namespace, warned: list[str]) -> Outcome:
    models = [MODEL, "model.mat"] if args.mat else [MODEL]
    folder = result_folder(args, SUMMARY, *models, *_other_files(args))
    data = prepare(args)
    if folder is not None:
        folder.reserve(table_names(len(data.tensor.labels)))

    refine, halves = not args.no_refine, None
    fitting = fit_options(args)
    fitting.update(refine=refine, mask=data.mask, sigma=data.sigma)
    if args.init is not None:
        fitting["init"] = read_init(args.init, data, fitting["constraints"])
    if args.split_half:
        # Before the fit, so that data that cannot be split is refused at once.
        halves = cut_in_half(data.tensor, data.sample_mode, args.split or "alternate", fitting)[1]
    if args.rank == "auto":
        selection = try_ranks(args, data)
        model = selection.model
    else:
        selection = None
        model = cpd(data.tensor, args.rank, progress=args.progress, **fitting)
    diagnosis = diagnose(data, model, halves, refine, args.progress)
    verdict = judge(diagnosis, selection)

    options = options_record(args) | {"refine": refine}
    summary = header(args, warned) | {"options": options} | _record(diagnosis, verdict)
    summary["rank_selection"] = None if selection is None else ranks_record(selection)

    def write(stage: Path) -> None:
        for name in models:
            model.save(stage / name)
        _write_tables(diagnosis, stage)
        _write_figures(diagnosis, stage)
        if selection is not None:
            write_ranks(selection, _SELECTION, stage)
        write_report(args, diagnosis, verdict, selection, warned, stage)

    text = _console_text(diagnosis, verdict, args.verbose)
    outcome = Outcome(text if selection is None else f"{selection}\n\n{text}", summary)
    return deliver(outcome, folder, write)


def _other_files(args: Namespace) -> list[str]:
    names = [REPORT, _SAMPLES, *(f"{name}.png" for name in _FIGURES)]
    if args.rank == "auto":
        names += [f"{_SELECTION}.csv", f"{_SELECTION}.png"]
    if args.split_half:
        names += [_HALVES, "split_half.png"]
    if args.center is not None or args.scale is not None:
        names.append(STEPS)
    return names


def _record(diagnosis: Diagnosis, verdict: Verdict) -> dict[str, Any]:
    model, halves = diagnosis.model, diagnosis.halves
    return {
        "preparation": diagnosis.data.steps,
        "recipe": diagnosis.data.recipe._asdict(),
        "verdict": verdict._asdict() | {"findings": [f._asdict() for f in verdict.findings]},
        "shape": model.shape,
        "mode_names": model.mode_names,
        "sample_mode": diagnosis.data.sample_mode,
        "missing_entries": diagnosis.missing,
        "rank": model.rank,
        "relative_error": model.relative_error,
        "explained_variance": 1 - model.relative_error**2,
        "core_consistency": diagnosis.consistency,
        "converged": model.converged,
        "degenerate_components": [column + 1 for column in model.degenerate],
        "n_iter": model.n_iter,
        "n_starts": model.n_starts,
        "n_agreeing": model.n_agreeing,
        "passed_over_unsound": diagnosis.passed_over_unsound,
        "constraints": constraints_record(model.constraints),
        "loss": model.loss,
        "loss_scale": model.loss_scale,
        "method": model.method,
        "weights": model.weights,
        "stages": [stage_record(stage) for stage in model.stages],
        "residual_limit": diagnosis.screening.residual_limit,
        "suspect_samples": diagnosis.suspects(),
        "split_half": None
        if halves is None
        else {"match": halves.match, "validated": halves.validated, "rows": halves._records()},
    }


def _write_tables(diagnosis: Diagnosis, stage: Path) -> None:
    write_tables(diagnosis.model, diagnosis.residuals, stage)
    found, tensor = diagnosis.screening, diagnosis.data.tensor
    columns = diagnosis.samples, found.residuals, found.leverages, found.misfit | found.influential
    rows = zip(*(column.tolist() for column in columns), strict=True)
    write_csv(stage / _SAMPLES, [("label", "rms_residual", "leverage", "suspect"), *rows], False)
    if diagnosis.halves is not None:
        diagnosis.halves.to_csv(stage / _HALVES)
    if isinstance(tensor, PreprocessedTensor):
        np.savez(stage / STEPS, offset=tensor.offset, scale=tensor.scale)


def _write_figures(diagnosis: Diagnosis, stage: Path) -> None:
    from ._figures import draw_figures

    for name, figure in draw_figures(diagnosis):
        save_figure(figure, stage / name)


def _console_text(diagnosis: Diagnosis, verdict: Verdict, verbose: bool) -> str:
    from tabulate import tabulate

    model = diagnosis.model
    weights = textwrap.fill("  ".join(f"{weight:.6g}" for weight in model.weights), 60)
    facts = fit_facts(diagnosis) | {"Weights": weights}
    parts = [
        "\n".join(map(wrap, diagnosis.data.steps)),
        tabulate(facts.items(), tablefmt="plain", disable_numparse=True),
    ]
    if verbose:
        stages = [(*row[:-1], textwrap.fill(row[-1], 40)) for row in stage_rows(model)]
        align = ["left", "right", "right", "right", "left"]
        parts.append(tabulate(stages, STAGE_HEADINGS, disable_numparse=True, colalign=align))
        parts.append("" if diagnosis.halves is None else repr(diagnosis.halves))
    findings = [wrap(text, "- ") for level, text in verdict.findings if level != "good"]
    parts.append("\n".join([verdict.headline, *findings]))
    return "\n\n".join(filter(None, parts))
