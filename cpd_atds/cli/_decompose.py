"""The decompose command."""

import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..analysis._consistency import MAX_CORE_ENTRIES, consistency_on
from ..analysis._models import check_pair
from ..analysis._residuals import residuals_on
from ..cp._cpd import cpd
from ..cp._format import stage_record
from ..cp._model import CPModel
from ..files._model_csv import table_names, write_tables
from ..numerics._typing import Array
from ..support._bad_files import format_shape
from ..support._progress import show_passes
from ._inputs import fit_options, read_inputs
from ._outputs import Outcome, deliver, header, result_folder, save_figure
from ._tables import ranks_record, try_ranks, write_ranks

_FIGURES = ("factors.png", "convergence.png", "residuals.png")
_SELECTION = "rank_selection"


def run_decompose(args: Namespace, warned: list[str]) -> Outcome:
    models = ["model.npz", "model.mat"] if args.mat else ["model.npz"]
    extras = [f"{_SELECTION}.csv", f"{_SELECTION}.png"] if args.rank == "auto" else []
    folder = result_folder(args, "summary.json", *models, *_FIGURES, *extras)
    tensor, mask = read_inputs(args)
    if folder is not None:
        folder.reserve(table_names(tensor.values.ndim))

    options: dict[str, Any] = fit_options(args) | {"refine": not args.no_refine}
    if args.rank == "auto":
        selection = try_ranks(args, tensor, mask)
        model = selection.model
    else:
        selection = None
        model = cpd(tensor, args.rank, mask=mask, progress=args.progress, **options)

    source, weights, factors = check_pair(tensor, model, mask)
    with show_passes(source, "diagnostics", args.progress and source.whole is None):
        computable = model.rank ** len(factors) <= MAX_CORE_ENTRIES and weights.any()
        consistency = consistency_on(source, weights, factors) if computable else None
        residuals = [] if folder is None else residuals_on(source, weights, factors)

    summary = header(args, warned) | {
        "options": options,
        "shape": model.shape,
        "mode_names": model.mode_names,
        "missing_entries": source.size - source.n_observed,
        "rank": model.rank,
        "relative_error": model.relative_error,
        "explained_variance": 1 - model.relative_error**2,
        "core_consistency": consistency,
        "converged": model.converged,
        "degenerate_components": [column + 1 for column in model.degenerate],
        "n_iter": model.n_iter,
        "method": model.method,
        "weights": model.weights,
        "stages": [stage_record(stage) for stage in model.stages],
        "rank_selection": None if selection is None else ranks_record(selection),
    }

    def write(stage: Path) -> None:
        for name in models:
            model.save(stage / name)
        write_tables(model, residuals, stage)
        _write_figures(model, residuals, stage)
        if selection is not None:
            write_ranks(selection, _SELECTION, stage)

    text = _report(model, summary)
    return deliver(
        Outcome(text if selection is None else f"{selection}\n\n{text}", summary), folder, write
    )


def _write_figures(model: CPModel, residuals: list[Array], stage: Path) -> None:
    from .. import plots

    order = len(model.shape)
    figures = (
        plots.plot_factors(model, plots.blank_axes(order)),
        plots.plot_convergence(model, *plots.blank_axes(1)),
        plots.plot_all_residuals(model, residuals, plots.blank_axes(order)),
    )
    for figure, name in zip(figures, _FIGURES, strict=True):
        save_figure(figure, stage / name)


def _report(model: CPModel, summary: dict[str, Any]) -> str:
    from tabulate import tabulate

    tensor = format_shape(model.shape)
    if any(model.mode_names):
        names = (name or f"mode {mode}" for mode, name in enumerate(model.mode_names))
        tensor += f" ({', '.join(names)})"
    if summary["missing_entries"]:
        tensor += f", {summary['missing_entries']:,} missing"
    if model.degenerate:
        state = f"no: degenerate components {', '.join(map(str, summary['degenerate_components']))}"
    elif not summary["options"]["refine"]:
        state = "not refined"
    else:
        steps = f"{model.n_iter} step{'s' * (model.n_iter != 1)}"
        state = f"{'yes' if model.converged else 'no'}, after {steps}"
    consistency = summary["core_consistency"]
    facts = {
        "Tensor": tensor,
        "Rank": model.rank,
        "Relative error": f"{model.relative_error:.6g}",
        "Explained variance": f"{summary['explained_variance']:.3%}",
        "Core consistency": "not computed" if consistency is None else f"{consistency:.4g}",
        "Converged": state,
        "Weights": textwrap.fill("  ".join(f"{weight:.6g}" for weight in model.weights), 60),
    }
    stages = [
        (
            s.name,
            "-" if s.error is None else f"{s.error:.6g}",
            f"{s.seconds:.4f}",
            s.passes,
            textwrap.fill(s.choice, 40),
        )
        for s in model.stages
    ]
    return "\n\n".join(
        [
            tabulate(facts.items(), tablefmt="plain", disable_numparse=True),
            tabulate(
                stages,
                ["stage", "error", "time/s", "passes", "what was done"],
                disable_numparse=True,
                colalign=["left", "right", "right", "right", "left"],
            ),
        ]
    )
