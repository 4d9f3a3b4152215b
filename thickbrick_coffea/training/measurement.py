"""What a training for measured parameters adds: its further figures, and its own doubts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import listing
from .._util.estimate import Estimate
from .._util.notes import warning
from ..fit.expected import ExpectedFit
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, SIGNAL, LeftOut
from ..samples.selection import MOVED
from .candidates import Candidate, Trainer
from .cross_validation import linear_fit
from .held_out import HeldOut
from .judging import with_right_terms
from .objectives.achieved import Fold
from .objectives.figures import Measure
from .problem.region import Region
from .problem.slices import YIELD_ROWS, rows_of_cells, rows_of_finest
from .selection import Training

#: The share of a parameter's information in the templates that may be noise.
_MOST_NOISE = 0.1
#: A score depends on x if the background's mean rank in it changes so much under the signal.
_NOTABLE_DRIFT = 0.03


def of_parameter(training: Training, name: str) -> Measure:
    """Returns the figure that is the precision of one parameter of interest."""
    return replace(training.gain_measure, strengths=(name,))


def error_on(training: Training, candidate: Candidate, name: str) -> Estimate:
    """Returns the held-out error on one parameter of interest."""
    return candidate.held_out(of_parameter(training, name)).error()


def for_the_right_terms(training: Training) -> Training:
    """Returns the training; or, if it shows that a coefficient has no interference to speak of, one
    for that coefficient's square."""
    chosen = training.chosen
    again = with_right_terms(training.problem, chosen.cuts(), chosen.validation(training.problem))
    if again is training.problem:
        return training
    return Training(Trainer(again, training.by_region, training.trainer.progress), training.size)


def measured_figures(training: Training, fit: ExpectedFit) -> dict[str, Any]:
    """Returns the held-out intervals, and the errors that very many categories would give."""
    analysis = training.problem.analysis
    if not analysis.folds:
        return {"intervals": fit.intervals}
    intervals = {}
    for name, in_sample in fit.intervals.items():
        factor = error_on(training, training.chosen, name).value / fit.errors[name]
        intervals[name] = in_sample.scaled(factor)
    return {"intervals": intervals, "finest_errors": _finest_errors(training)}


def _finest_errors(training: Training) -> dict[str, Estimate]:
    """Returns the errors of very many categories, which need no training and meet no
    requirements, without what the noise of their templates would cost."""
    problem = training.problem
    analysis = problem.analysis

    def rows_without(left_out: LeftOut) -> Array:
        rows = [rows_of_finest(problem, region, left_out) for region in analysis.regions]
        others = [rows_of_cells(problem, yields) for yields in analysis.uncut_regions(left_out)]
        return np.hstack(rows + others)

    whole = rows_without(())
    smoothed = np.array([whole[YIELD_ROWS]] * 2)
    folds = [Fold(rows_without((k,)), whole, smoothed, whole[:0]) for k in analysis.folds]
    errors = {}
    for name in analysis.measured:
        achieved = linear_fit(analysis, of_parameter(training, name)).achieved(folds)
        figure = HeldOut(achieved.value, {"folds": achieved.scatter}) * achieved.noise_factor
        errors[name] = figure.error()
    return errors


def about_measurement(training: Training) -> list[str]:
    """Returns notes and warnings."""
    analysis = training.problem.analysis
    stale = (text for region in analysis.regions for text in _about_stale_scores(training, region))
    notes: list[str] = list(map(warning, stale))
    if analysis.quadratic:
        notes.append(
            f"The yields have next to no slope in {listing(sorted(analysis.quadratic))}. The cuts "
            "are for the square instead, and the error is the root of the error on the square: "
            "about half the width of the 68% interval."
        )
    if not analysis.counts_mc:
        notes.append("As asked, the errors leave out MC statistics. The exported fits count them.")
    for name in analysis.measured if analysis.folds else ():
        achieved = training.chosen.validation(training.problem).achieved(
            of_parameter(training, name)
        )
        if (noise := 1 - divide(1, achieved.noise_factor)) > _MOST_NOISE:
            text = (
                f"About {noise:.0%} of what the templates seem to tell of {name} is the noise of "
                "the simulation, so a fit with them will scatter more than it says. Use more "
                "simulation, fewer cells, or samples that lie further apart."
            )
            notes.append(warning(text))
    return notes


def _about_stale_scores(training: Training, region: Region) -> list[str]:
    """Returns a warning on each output that depends on x, yet is the same wherever a sample of a
    measured parameter moves x."""
    samples = training.problem.analysis.parameters.samples.values()
    variations = [variation for names in samples for variation in names]

    def count(reason: str) -> int:
        return sum(r.count(reason, v).events for r in region.sums.records for v in variations)

    return [
        f"The {'score' if region.events is None else f'output {name!r}'} depends on x, but stays "
        f"the same when {listing(variations)} shift x. If x is among its inputs, evaluate it again "
        "after the shift: a stale score makes the error look too small."
        for k, name in enumerate(region.sums.outputs or ["score"])
        if 0 < count(MOVED) == count(f"{MOVED} {name}")
        and _drift(_ranked(region, k)) > _NOTABLE_DRIFT
    ]


def _ranked(region: Region, output: int) -> Array:
    """Returns the signal, the background and its variance by bin, in the order of one output."""
    if region.events is None:
        dense = region.sums.dense
        return dense.grid.sum_fine_bins(dense.total[[SIGNAL, BACKGROUND, BACKGROUND_VARIANCE]])
    view = region.events.nominal
    values = view.outputs[output]
    slices = np.searchsorted(np.quantile(values, np.linspace(0, 1, 101)), values)
    sums = np.zeros((3, region.grid.size, slices.max() + 1))
    background = view.weight * (1 - view.label)
    for row, weight in zip(
        sums, (view.weight - background, background, background**2), strict=True
    ):
        np.add.at(row, (region.events.bin, slices), weight)
    return sums


def _drift(sums: Array) -> float:
    """Returns the spread of the background's mean rank over the signal's bins, less its noise."""
    signal, background, variance = sums.sum(axis=2)
    inclusive = sums[BACKGROUND].sum(axis=0)
    ranks = (np.cumsum(inclusive) - inclusive / 2) / inclusive.sum()
    means = divide(sums[BACKGROUND] @ ranks, background)
    shares = np.abs(signal) * (background > 0) + 1e-300
    squares = (means - np.average(means, weights=shares)) ** 2
    noise = divide(variance, background**2) / 12
    return float(max(np.average(squares - 2 * noise, weights=shares), 0) ** 0.5)
