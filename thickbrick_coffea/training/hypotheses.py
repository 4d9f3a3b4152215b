"""One categorizer for many signal hypotheses, and what each loses by sharing it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._util.arrays import Array, add_values, divide
from .._util.errors import InputError
from .._util.estimate import Estimate
from .._util.public import unwrap
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.description import StoredModel, matches
from ..fit.expected import ExpectedFit, expected_fit
from ..histograms.dense import BACKGROUND, SIGNAL
from ..histograms.process_sums import ProcessSums
from .conclusion import fewest
from .evaluation import evaluate_on
from .fit_findings import limit_from
from .held_out import HeldOutFigure
from .model_inputs import ModelInputs
from .procedure import Procedure
from .result import HypothesisResult, TrainingResult
from .trainer import Trainer

#: For the first estimate of each hypothesis's limit, if the number is still to be chosen.
_TRIAL_CATEGORIES = 3


def signals_by_hypothesis(model: StoredModel, signals: list[str]) -> dict[str, dict[str, float]]:
    model.check_signals(signals)
    return {
        name: {signal: 1.0 for signal in signals if matches(signal, patterns)}
        for name, patterns in model.hypotheses.items()
    }


def _signal(sums: ProcessSums, shares: dict[str, float]) -> Array:
    """In each bin."""
    return sums.dense_with(lambda name: shares.get(name, 0.0)).total[SIGNAL].sum(axis=-1)


def _mixture(
    sums: ProcessSums, members: dict[str, dict[str, float]], strengths: dict[str, float]
) -> dict[str, float]:
    """Each hypothesis at its own strength, less as much as they overlap. So each cell holds about
    as much signal as it does under one hypothesis."""
    background = sums.dense.total[BACKGROUND].sum(axis=-1)
    yields = np.array([_signal(sums, own) * strengths[name] for name, own in members.items()])
    worth = divide(yields**2, background)
    alone = divide(worth, worth.sum(axis=1, keepdims=True))
    overlap = max(float((alone * divide(yields.sum(axis=0), yields)).sum(axis=1).mean()), 1.0)
    shares: dict[str, float] = {}
    for name, own in members.items():
        shares = add_values(shares, dict.fromkeys(own, strengths[name] / overlap))
    return shares


def _in_sample(fit: ModelInputs, cuts: StoredThresholds) -> ExpectedFit:
    return expected_fit(fit.channels(cuts, raw=True), poisson=True)


def train_for_hypotheses(
    procedure: Procedure, wanted: float | str
) -> tuple[TrainingResult, list[Trainer]]:
    """Added as they are, the signals would be served in proportion to their cross sections. So each
    is first scaled to its own expected limit, or to its discovery."""
    assert procedure.model is not None and procedure.by_process is not None
    sums, goal = procedure.by_process.own, wanted if isinstance(wanted, str) else "limit"
    signals = [n for n, role in zip(sums.names, sums.roles, strict=True) if role == "signal"]
    members = signals_by_hypothesis(unwrap(procedure.model), signals)
    for name, own in members.items():
        if _signal(sums, own).sum() <= 0:
            raise InputError(
                f"The hypothesis {name!r} has no signal on the axis. See in the cutflow where its "
                "events went, or leave it out of the model."
            )
    if len(members) == 1:
        (own,) = members.values()
        return procedure.run(procedure.strength_for(wanted, own), own)

    procedure = replace(procedure, exclusion=goal == "limit")
    automatic = procedure.categories == "auto"
    trial = replace(procedure, categories=_TRIAL_CATEGORIES) if automatic else procedure
    strengths = {name: trial.strength_for(goal, own) for name, own in members.items()}
    together = replace(procedure, settings=replace(procedure.settings, hypotheses=len(members)))
    result, trainers = together.run(1.0, _mixture(sums, members, strengths))
    shared = fewest(trainers)
    alone = replace(procedure, categories=shared.categories)
    nominal = 1.0 if isinstance(wanted, str) else wanted

    found, headlines, own_sum, flat_sum = {}, {}, [], []
    for name, own in members.items():
        as_given, at_goal = (procedure.fit_at(s, own) for s in (nominal, strengths[name]))
        assert as_given is not None and at_goal is not None
        in_sample = _in_sample(as_given, shared.final.stored)
        found[name] = HypothesisResult(expected_fit=in_sample)
        headlines[name] = as_given
        if procedure.sums.folds < 2:
            continue
        (best,) = alone.trainers_at(strengths[name], own)
        figure = partial(at_goal.held_out, aim=at_goal.aim)
        own_sum.append(shared.judged(figure))
        flat_sum.append(figure(shared.flat_by_fold))
        limit = in_sample.limit * nominal if goal != "limit" else strengths[name]
        at_limit = at_goal if goal == "limit" else procedure.fit_at(limit, own)
        assert at_limit is not None
        found[name] = HypothesisResult(
            expected_fit=in_sample,
            significance=shared.judged(as_given.held_out).root(),
            limit=limit_from(
                shared.judged(partial(at_limit.held_out, aim="limit")), limit / nominal
            ),
            loss=best.judged(figure).gain_over(own_sum[-1]),
            gain=own_sum[-1].gain_over(flat_sum[-1]),
        )

    worst = max(found, key=lambda name: (found[name].loss or Estimate(0, 0)).value)
    fit, flat = headlines[worst], shared.flat_baseline(())
    result = replace(
        result,
        hypotheses=found,
        signal_strength=nominal,
        significance=found[worst].significance,
        limit=found[worst].limit,
        significance_without_systematics=None,
        in_sample=evaluate_on(Thresholds(shared.final.stored), fit.dense),
        flat_in_sample=evaluate_on(Thresholds(flat), fit.dense),
        expected_fit=found[worst].expected_fit,
        flat_expected_fit=_in_sample(fit, flat),
        notes=[
            f"The figures that are not given by hypothesis are those of {worst!r}.",
            *result.notes,
        ],
    )
    if own_sum:
        gain = HeldOutFigure.total(own_sum).gain_over(HeldOutFigure.total(flat_sum))
        result = replace(
            result, gain=gain, flat_significance=fit.held_out(shared.flat_by_fold).root()
        )
    return result, trainers
