"""Run a study, and gather its tables, its summary and its figures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..numerics._checks import check_integer
from ..support._table import Table
from ._cp_study import RANK, SHAPE, cp_study
from ._draws import Running
from ._paper import CONDITIONS, SNRS, against_snr, at_high_snr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Report:
    """Tables and figures by file stem, and the text to print."""

    tables: dict[str, Table[Any]]
    summary: str
    figures: Callable[[], dict[str, "Figure"]]


def reproduce(study: str, draws: int, running: Running) -> Report:
    return STUDIES[study](check_integer(draws, "draws"), running)


def _paper(draws: int, running: Running) -> Report:
    tables: dict[str, Table[Any]] = {}
    parts = [f"20 matrices of 5 x 5; draws: {draws}. Jacobi iterations are pair updates."]
    for number, condition in enumerate(CONDITIONS, start=2):
        thresholds, curves = at_high_snr(condition, draws, running)
        final = against_snr(condition, draws, running)
        tables |= {f"table{number}": thresholds, f"figure{number}": final}
        tables.setdefault("figure1", curves)
        medians = ", ".join(
            f"{row.method} {row.median_diagonalizer_error:.1e}"
            for row in final
            if row.at == SNRS[-1]
        )
        parts += [
            f"Table {number}: condition number {condition}, 50 dB\n\n{thresholds}",
            f"Median final error of S: {medians}",
        ]

    def figures() -> dict[str, "Figure"]:
        from ._figures import paper_figure

        steps = "Cadzow steps or pair updates"
        drawn = {"figure1": paper_figure(tables["figure1"], steps, "κ = 50, 50 dB")}
        for name, condition in zip(("figure2", "figure3"), CONDITIONS, strict=True):
            drawn[name] = paper_figure(tables[name], "SNR (dB)", f"κ = {condition}")
        return drawn

    return Report(tables, "\n\n".join(parts), figures)


def _cp(draws: int, running: Running) -> Report:
    table = cp_study(draws, running)

    def figures() -> dict[str, "Figure"]:
        from ._figures import study_figure

        return {"cp_study": study_figure(table)}

    heading = (
        f"{' x '.join(map(str, SHAPE))} at rank {RANK}; draws: {draws}. Errors are mean squared "
        "angles of the factor columns.\nThe CSV file has every SNR."
    )
    excerpt = Table(tuple(row for row in table if row.snr in (10, 40)))
    return Report({"cp_study": table}, f"{heading}\n\n{excerpt}", figures)


STUDIES = {"paper": _paper, "cp": _cp}
