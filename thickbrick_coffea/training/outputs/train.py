"""`train` for several outputs, beside the usual practice: flat cuts on the largest of them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.arrays import divide
from ..._util.errors import InputError
from ..._util.public import unwrap, wrap
from ...categorizer.categorizer import Categorizer
from ...categorizer.combination import Combination, coefficients
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...fit.description import StoredModel, matches
from ...fit.model import stored_model
from ...histograms.dense import LeftOut
from ...solvers.lloyd_options import Lloyd
from ..candidates import FLAT, PURITY
from ..conclusion import fewest
from ..fit_findings import limit_from
from ..hypotheses import train_for_hypotheses
from ..model_inputs import ModelInputs, ModelSums
from ..procedure import Procedure
from ..result import TrainingResult, about_cells
from ..trainer import Trainer
from .events import OutputEvents, slices_for
from .judging import Judged, held_out, rich_in
from .partition import Partitioner
from .recalibration import Recalibrator


def _joined(sets: list[StoredThresholds], facts: dict[str, Any]) -> Categorizer:
    """From those on all folds and without each, which have one set of coefficients apiece."""
    combinations = [one.combination for one in sets if one.combination]
    combination = combinations[0].model_copy(
        update={"sets": tuple(one.sets[0] for one in combinations)}
    )
    changes = {
        "combination": combination,
        "fold_thresholds": tuple(one.thresholds for one in sets[1:]),
    }
    return wrap(Categorizer, Thresholds(sets[0].model_copy(update=changes | facts)))


def _with(cuts: list[StoredThresholds], combinations: list[Combination]) -> list[StoredThresholds]:
    pairs = zip(cuts, combinations, strict=True)
    return [one.model_copy(update={"combination": own}) for one, own in pairs]


class _OutputTraining:
    def __init__(self, procedure: Procedure) -> None:
        self._procedure, sums = procedure, unwrap(procedure.sums)
        self._model = stored_model(procedure.model) or StoredModel(variations=())
        self._events = events = OutputEvents(sums)
        self._recalibrate = Recalibrator(events)
        self._folds = sums.layout.folds if sums.layout.folds > 1 else 0
        self._left_out: list[LeftOut] = [(), *((fold,) for fold in range(self._folds))]
        self._calibrated = [self._recalibrate(left_out) for left_out in self._left_out]

    def _finished(self, sets: list[StoredThresholds]) -> Categorizer:
        sums = self._events.sums
        facts = {"fold_rules": sums.fold_rules, "sentinels": sums.layout.sentinels}
        return _joined(sets, {**facts, "rich_in": rich_in(self._events, sets[0])})

    @cached_property
    def _purities(self) -> list[Combination]:
        """For all folds, and without each."""
        events, first = self._events, self._calibrated[0]
        signal = 1.0 * events.is_signal
        if hypotheses := self._model.hypotheses:
            # Each counts by what it could give alone, whatever its cross section.
            background, signal = first.yields @ ~events.is_signal, 0 * signal
            for patterns in hypotheses.values():
                own = events.is_signal & [matches(name, patterns) for name in events.processes]
                signal += own * divide(
                    1.0, np.sqrt(divide((first.yields @ own) ** 2, background).sum())
                )
        rows = np.tile(
            np.array([signal, ~events.is_signal]) @ first.members, (events.grid.size, 1, 1)
        )
        return [
            Combination(
                kind="purity",
                outputs=events.outputs,
                logits=events.logits,
                classes=tuple(events.processes[k] for k in self._recalibrate.classes),
                sets=(coefficients(one.weights, one.offsets, rows),),
            )
            for one in self._calibrated
        ]

    @cached_property
    def _largest(self) -> Combination:
        events, among = self._events, self._recalibrate.signal_outputs
        identity, bins = np.eye(len(events.outputs)), events.grid.size
        own = coefficients(
            identity, np.zeros((bins, len(identity))), np.tile(identity[among], (bins, 1, 1))
        )
        classes = tuple(events.outputs[k] for k in among)
        return Combination(
            kind="largest",
            outputs=events.outputs,
            logits=events.logits,
            classes=classes,
            sets=(own,),
        )

    def _on(self, combination: Combination) -> Procedure:
        events = self._events
        slices = slices_for(
            combination.kind, len(combination.classes), events.sums.layout.slices.count
        )
        sums = events.replayed(events.scorer(combination), slices)
        return self._procedure.on(sums, smoothable=combination.kind == "purity")

    def _usual(self, categories: int | str) -> Procedure:
        settings = replace(
            self._procedure.settings, method=FLAT, purity="labels", smooth=False, lloyd=Lloyd()
        )
        return replace(self._on(self._largest), settings=settings, categories=categories)

    def _baseline(self, trainers: list[Trainer]) -> list[StoredThresholds]:
        cuts = [fewest(trainers).flat_baseline(left_out) for left_out in self._left_out]
        return _with(cuts, [self._largest] * len(cuts))

    def for_one_signal(self, wanted: float | str) -> TrainingResult:
        """Cuts on the purity, with all that `train` can do for one score."""
        procedure = self._on(self._purities[0])
        if self._model.hypotheses:
            result, trainers = train_for_hypotheses(procedure, wanted)
        else:
            result, trainers = procedure.run(procedure.strength_for(wanted))
        trainer = fewest(trainers)
        own = _with(
            [trainer.final.stored, *trainer.without_each_fold(trainer.choice.method)],
            self._purities,
        )
        result = replace(result, categorizer=self._finished(own))
        if self._model.hypotheses or self._model.background_function is not None:
            flat = _with([trainer.flat_baseline(one) for one in self._left_out], self._purities)
            note = "The flat cuts are those on the combined score."
            return replace(
                result, flat_categorizer=self._finished(flat), notes=[*result.notes, note]
            )
        baseline = self._baseline(
            self._usual(trainer.categories).trainers_at(result.signal_strength)
        )
        chosen = [(one := fewest(trainers, f), one.methods_by_fold[f]) for f in range(self._folds)]
        sets = {key: _with(key[0].without_each_fold(key[1]), self._purities[1:]) for key in chosen}
        result = replace(result, method=PURITY if result.method == FLAT else result.method)
        return self._compared(result, own[0], [sets[key] for key in chosen], baseline)

    def for_several_strengths(self, wanted: float | str) -> TrainingResult:
        procedure, settings = self._procedure, self._procedure.settings
        if (
            settings.method not in ("auto", "lloyd")
            or settings.smooth
            or settings.regional.any()
            or self._model.background_function is not None
        ):
            raise InputError(
                'For several strengths and outputs, the method must be "auto" or "lloyd", with no '
                "smooth cuts, regions or background_function. Leave those out."
            )
        usual = self._usual(procedure.categories)
        strength = usual.strength_for(wanted)
        baseline, fit = self._baseline(usual.trainers_at(strength)), procedure.fit_at(strength)
        assert fit is not None
        partition = Partitioner(self._events, self._purities[0], fit, settings)
        own = [
            partition(*one) for one in zip(self._calibrated, self._left_out, baseline, strict=True)
        ]
        cells = Judged(self._events, own[:1], fit).cells
        notes, warnings = about_cells(
            cells, own[0].categories, settings.objective.requirements, own[0].grid
        )
        result = TrainingResult(
            categorizer=self._finished(own),
            method="lloyd",
            reason="Used Lloyd's algorithm on the purities of all processes.",
            signal_strength=strength,
            in_sample=cells,
            model=procedure.model,
            notes=notes
            + [f"All figures are for {strength:.4g} times the signal."] * (strength != 1),
            warnings=procedure.sums.warnings + warnings,
        )
        return self._compared(result, own[0], [[one] for one in own[1:]], baseline)

    def _compared(
        self,
        result: TrainingResult,
        final: StoredThresholds,
        chosen: list[list[StoredThresholds]],
        baseline: list[StoredThresholds],
    ) -> TrainingResult:
        """With figures from the events themselves, so that the recalibration is held out too.

        `chosen` holds, for each fold, the sets that judge it: see `Judged`.
        """
        procedure, strength = self._procedure, result.signal_strength
        fit = ModelInputs(ModelSums(self._events.sums), self._model, strength, procedure.exclusion)
        ours, usual = (Judged(self._events, [one], fit) for one in (final, baseline[0]))
        found: dict[str, Any] = {
            "flat_categorizer": self._finished(baseline),
            "flat_in_sample": usual.cells,
        }
        if procedure.model is not None:
            found |= {"expected_fit": ours.expected_fit, "flat_expected_fit": usual.expected_fit}
        if self._folds:
            judged = {id(sets): sets for sets in chosen}
            by_candidate = {key: Judged(self._events, sets, fit) for key, sets in judged.items()}
            our_folds = [by_candidate[id(sets)] for sets in chosen]
            # Both ways tend to understate. The baseline gets the better, so that no gain comes of
            # that.
            usual_folds = max(
                [Judged(self._events, baseline[1:], fit)] * self._folds,
                [Judged(self._events, [one], fit) for one in baseline[1:]],
                key=lambda folds: held_out(folds, fit.aim).value,
            )
            figure, flat = (held_out(folds, "discovery") for folds in (our_folds, usual_folds))
            found |= {"significance": figure.root(), "flat_significance": flat.root()}
            if procedure.model is not None:
                found["significance_without_systematics"] = held_out(
                    our_folds, "discovery", plain=True
                ).root()
            if fit.exclusion and procedure.model is not None:
                found["limit"] = limit_from(held_out(our_folds, "limit"), strength)
            if fit.several:
                figure, flat = (held_out(folds, fit.several) for folds in (our_folds, usual_folds))
                for key, folds in (("errors", our_folds), ("flat_errors", usual_folds)):
                    found[key] = {name: held_out(folds, (name,)).error() for name in fit.several}
            found["gain"] = figure.gain_over(flat)
        return replace(result, notes=result.notes + self._events.notes, **found)


def train_on_outputs(procedure: Procedure, wanted: float | str) -> TrainingResult:
    settings, model = procedure.settings, stored_model(procedure.model)
    if settings.purity == "score" or not isinstance(settings.lloyd.start, str):
        raise InputError(
            'With several outputs there is no purity="score" and no given start, since '
            "the score is only made in training. Leave them out."
        )
    training = _OutputTraining(procedure)
    several = model is not None and len(model.signals) > 1
    return training.for_several_strengths(wanted) if several else training.for_one_signal(wanted)
