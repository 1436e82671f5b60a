"""Whether to trust a model, in plain words."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np

from ..cp._request import MAX_STARTS
from ..interpret._consistency import HIGH_CONSISTENCY, LEAST_TELLING_RANK, LOW_CONSISTENCY
from ..numerics._modes import mode_title
from ..support._labels import label_texts, list_labels
from ..validate._likelihood import OVERDISPERSED
from ..validate._split_half import SAME_COSINE, name_components
from ._diagnosis import Diagnosis
from ._terms import Terms

Level = Literal["fault", "caution", "note", "good"]

# Noise alone makes the residual on the ridges about equal to that elsewhere.
_RIDGE_EXCESS = 2.0
_MAX_SUGGESTED = 5
# A model that explains less than this describes a corner of the data at most.
_LITTLE = 0.05


class Finding(NamedTuple):
    level: Level
    text: str


class Verdict(NamedTuple):
    """The findings come with the gravest first. `status` is for programs, `headline` for people."""

    status: str
    headline: str
    findings: list[Finding]


_HEADLINES = {
    "unsound": "Do not interpret this model.",
    "not validated": "This model failed the split-half test.",
    "doubtful": "Use this model with care.",
    "validated with doubts": "The split halves confirm this model, but it needs a closer look.",
    "validated": "This model is validated: each half of the samples gives the same components.",
    "untested": "No fault was found in this model, but it has not been validated.",
}


def judge(diagnosis: Diagnosis, terms: Terms) -> Verdict:
    fit, halves = list(_on_the_fit(diagnosis, terms)), _on_the_halves(diagnosis, terms)
    findings = fit
    if diagnosis.model.weights.any():
        findings = [*fit, halves, *_on_the_structure(diagnosis, terms)]
        findings += [] if diagnosis.sparse else [_on_the_samples(diagnosis, terms)]
        findings += [*_on_the_noise(diagnosis, terms), *_on_the_intervals(diagnosis)]
    findings = [*findings, *_on_the_rank(diagnosis)]
    doubts = any(finding.level == "caution" for finding in findings)
    if any(finding.level == "fault" for finding in fit):
        status = "unsound"
    elif halves.level == "fault":
        status = "not validated"
    elif halves.level == "good":
        status = "validated with doubts" if doubts else "validated"
    else:
        status = "doubtful" if doubts else "untested"
    gravity = ["fault", "caution", "note", "good"]
    return Verdict(
        status, _HEADLINES[status], sorted(findings, key=lambda f: gravity.index(f.level))
    )


def _on_the_fit(diagnosis: Diagnosis, terms: Terms) -> Iterator[Finding]:
    model = diagnosis.model
    if not model.weights.any():
        yield Finding("fault", "Every component is zero, so the model describes nothing.")
        return
    if model.degenerate:
        yield Finding(
            "fault",
            f"The fit is degenerate in {name_components([r + 1 for r in model.degenerate])}, whose "
            f"size the data does not support. Try a lower rank, {terms.ridge}, or "
            f"{terms.nonnegative} if the data cannot be negative.",
        )
    elif not diagnosis.refined:
        yield Finding(
            "caution", f"This is only the algebraic start. Leave out {terms.no_refine} to fit."
        )
    elif not model.converged:
        yield Finding(
            "caution", f"The fit was still improving when it stopped. Raise {terms.max_iter}."
        )
    else:
        whole = "sum of squares" if model.deviance is None else "deviance"
        yield Finding(
            "good" if diagnosis.explained > _LITTLE else "caution",
            f"The fit converged, and explains {diagnosis.explained:.2%} of the {whole}.",
        )
    if (empty := np.flatnonzero(model.weights == 0) + 1).size:
        what = "the rank, or the ridge" if model.ridge else "the rank"
        yield Finding(
            "caution", f"Nothing is left for {name_components(empty.tolist())}. Lower {what}."
        )
    if model._passed_over_unsound:
        yield Finding(
            "note",
            "Another fit had a lower error, but its components cancel one another or hide in the "
            "gaps, so this sound one was preferred. The rank may be more than the data supports.",
        )
    if not model.degenerate:
        tried, agreeing = model.n_starts, model.n_agreeing
        if agreeing > 1:
            yield Finding("good", f"{agreeing} of the {tried} starts reached this same fit.")
        elif tried > 1:
            yield Finding(
                "caution",
                f"Only one of the {tried} starts reached this fit, so a better one may exist. "
                f"See whether {terms.n_starts.format(min(4 * tried, MAX_STARTS))} gives the same "
                "error.",
            )


def _on_the_halves(diagnosis: Diagnosis, terms: Terms) -> Finding:
    halves, with_model = diagnosis.halves, diagnosis.halves_with_model
    if halves is None or with_model is None:
        return Finding(
            "note",
            f"{terms.split_half} to see whether each half of the samples gives these components.",
        )
    if not halves.validated:
        differing = name_components([row.component for row in halves if not row.agrees])
        return Finding(
            "fault",
            f"The two halves of the samples differ in {differing} (match {halves.match:.3f}). "
            f"The rank {'or the ridge ' * bool(diagnosis.model.ridge)}may be too high, or a few "
            "samples may be odd. Slices of another mode can "
            f"also be to blame, if they are noisy or mostly gaps; {terms.dropping} leaves them "
            "out.",
        )
    if (unlike := np.flatnonzero(with_model < SAME_COSINE) + 1).size:
        return Finding(
            "fault",
            "The two halves of the samples agree with each other, but differ from this model in "
            f"{name_components(unlike.tolist())}. See whether another {terms.seed} gives a lower "
            "error.",
        )
    return Finding(
        "good",
        f"Both halves of the samples give these components (match {halves.match:.3f}). That shows "
        "the rank is not too high; the residuals show whether a component is missing.",
    )


def _on_the_structure(diagnosis: Diagnosis, terms: Terms) -> Iterator[Finding]:
    model, consistency, excess = diagnosis.model, diagnosis.consistency, diagnosis.ridge_excess
    if diagnosis.halves is not None and min(map(len, diagnosis.halves.positions)) <= model.rank:
        yield Finding(
            "caution",
            "One half has no more samples than the model has components, so the split-half test "
            "says little either way.",
        )
    if excess is not None and excess > _RIDGE_EXCESS:
        yield Finding(
            "caution",
            f"The residual is {excess:.1f} times as large where Rayleigh scatter lies as "
            f"elsewhere. If this is fluorescence, cut it out with {terms.scatter}, or widen the "
            "cut.",
        )
    if consistency is None or not LEAST_TELLING_RANK <= model.rank <= min(model.shape):
        return
    if consistency < LOW_CONSISTENCY:
        # The halves are the more direct test, so where they agree this is no ground for doubt.
        confirmed = diagnosis.halves is not None and diagnosis.halves.validated
        yield Finding(
            "note" if confirmed else "caution",
            f"The core consistency is {f'{consistency:.0f}' if consistency >= 0 else 'below 0'} "
            "out of 100. It is this low when the rank is too high, but also when components are "
            "much alike.",
        )
    elif consistency >= HIGH_CONSISTENCY:
        yield Finding(
            "good",
            f"The core consistency is {consistency:.0f} out of 100, which supports the rank.",
        )


def _on_the_noise(diagnosis: Diagnosis, terms: Terms) -> Iterator[Finding]:
    if (diagnosis.dispersion or 0) > OVERDISPERSED:
        yield Finding(
            "caution",
            f"The counts vary {diagnosis.dispersion:.1f} times as much as Poisson's do. Components "
            "may be missing, or the events come in bursts, which then have too much say.",
        )
    if diagnosis.uneven:
        yield Finding(
            "note",
            "The residuals are uneven, so the noisiest entries have too much say in this model. "
            f"Add {terms.learn_noise} to learn the noise and weigh them by it.",
        )
    names, places = diagnosis.model.mode_names, list[str]()
    for mode, slices in groupby(diagnosis.noisiest(), itemgetter("mode")):
        listed = (f"{label_texts(np.array([s['label']]))[0]} ({s['scale']:.1f}x)" for s in slices)
        places.append(f"in {mode_title(mode, names)}, {', '.join(listed)}")
    if places:
        yield Finding(
            "note",
            f"The noisiest slices, beside the median one, are: {'; '.join(places)}. They were "
            "given less weight.",
        )


def _on_the_intervals(diagnosis: Diagnosis) -> Iterator[Finding]:
    if (intervals := diagnosis.intervals) is None:
        return
    yield from (Finding("caution", doubt) for doubt in intervals._doubts())
    if not intervals._doubts():
        widest = max(row.width or 0 for row in intervals)
        yield Finding(
            "good",
            f"Every component reappears when the samples are resampled. The {intervals._percent} "
            f"intervals of the least certain one are about ±{widest:.1%} of its loadings.",
        )


def _on_the_rank(diagnosis: Diagnosis) -> Iterator[Finding]:
    selection, rank = diagnosis.selection, diagnosis.model.rank
    if selection is None:
        return
    low, high = selection.allowed
    if not low <= rank <= high:
        yield Finding(
            "caution", f"The evidence is for rank {selection.rank}, and not for this one."
        )
    elif selection.weak:
        others = f"ranks {low} to {high}" if low < high else "the ranks beside it"
        advice = f"The evidence for this rank is weak. Look at the models of {others}."
        yield Finding("caution", advice)


def _on_the_samples(diagnosis: Diagnosis, terms: Terms) -> Finding:
    labels = diagnosis.samples[diagnosis.screening.suspects]
    if not len(labels):
        return Finding("good", "No sample stands out by its residual or its leverage.")
    who, whose, whom = "One sample stands", "its measurement", "it"
    if len(labels) > 1:
        who, whose, whom = f"{len(labels)} samples stand", "their measurements", "them"
    text = f"{who} out by residual or leverage: {list_labels(labels)}. Check {whose}."
    if len(labels) > _MAX_SUGGESTED:
        whom = f"the {_MAX_SUGGESTED} that stand out most"
    how = terms.drop(labels[:_MAX_SUGGESTED], diagnosis.sample_mode)
    return Finding("caution", f"{text} To see the model without {whom}, {how}")
