"""The facts of a fit as text, for the console and the report alike."""

from ..cp._model import CPModel
from ..support._bad_files import format_shape
from ._diagnosis import Diagnosis

STAGE_HEADINGS = ("stage", "error", "time/s", "passes", "what was done")


def fit_facts(diagnosis: Diagnosis) -> dict[str, str]:
    model, consistency = diagnosis.model, diagnosis.consistency
    tensor = format_shape(model.shape)
    if any(model.mode_names):
        names = (name or f"mode {mode}" for mode, name in enumerate(model.mode_names))
        tensor += f" ({', '.join(names)})"
    if diagnosis.missing:
        tensor += f", {diagnosis.missing:,} missing"
    if model.degenerate:
        state = f"no: degenerate components {', '.join(str(r + 1) for r in model.degenerate)}"
    elif not diagnosis.refined:
        state = "not refined"
    else:
        steps = f"{model.n_iter} step{'s' * (model.n_iter != 1)}"
        state = f"{'yes' if model.converged else 'no'}, after {steps}"
    facts = {
        "Tensor": tensor,
        "Rank": str(model.rank),
        "Relative error": f"{model.relative_error:.6g}",
        "Explained variance": f"{1 - model.relative_error**2:.3%}",
        "Core consistency": "not computed" if consistency is None else f"{consistency:.4g}",
        "Converged": state,
    }
    if diagnosis.starts is not None:
        facts["Starts"] = "{} tried, {} reached this fit".format(*diagnosis.starts)
    if diagnosis.halves is not None:
        facts["Split-half match"] = f"{diagnosis.halves.match:.4f}"
    return facts


def stage_rows(model: CPModel) -> list[tuple[str, ...]]:
    return [
        (
            stage.name,
            "-" if stage.error is None else f"{stage.error:.6g}",
            f"{stage.seconds:.4f}",
            str(stage.passes),
            stage.choice,
        )
        for stage in model.stages
    ]
