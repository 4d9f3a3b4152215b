"""From the trainings to their result: the number of categories, the figures and the warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._util.arrays import divide
from .._util.estimate import Estimate
from .._util.public import unwrap, wrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..histograms.dense import BACKGROUND, cell_sums
from ..histograms.score_sums import ScoreSums
from ..histograms.training_sums import TrainingSums
from ..solvers.distances import rewards_signal
from ..solvers.exact import nearly_exact
from ..solvers.levels import best_levels, efficiency_table
from ..solvers.lloyd_options import Lloyd
from ..solvers.rebinning import Rebinner
from .calibration import PurityCurves
from .candidates import BLENDED, FLAT
from .evaluation import Evaluation, evaluate_on
from .held_out import HeldOutFigure
from .result import TrainingResult, about_cells, about_sculpting
from .tables import percent
from .trainer import Trainer

_NEGLIGIBLE_GAIN, _WORTH_REBINNING = 0.01, 0.03


def background_by_fold(sums: ScoreSums) -> list[float]:
    return [float(f"{total:.9g}") for total in sums.dense.folds[:, BACKGROUND].sum(axis=(1, 2))]


def _may_have_seen(earlier: Thresholds, sums: ScoreSums) -> bool:
    """Whether the thresholds that it holds for a fold may have been trained on that fold."""
    record: dict[str, Any] = earlier.stored.training
    if not set(record.get("datasets", ())) & set(sums.trained_on):
        return False
    if (earlier.folds, earlier.stored.fold_rules) != (sums.layout.folds, sums.fold_rules):
        return True
    now = background_by_fold(sums)
    then = record.get("background_by_fold", now)
    dealt_anew = np.isclose(sum(then), sum(now), rtol=1e-7) and not np.allclose(then, now, 1e-7, 0)
    return bool(dealt_anew) or not record.get("independent", True)


def in_sample_cells(trainer: Trainer) -> Evaluation:
    return evaluate_on(Thresholds(trainer.final.stored), trainer.inputs.dense)


def fewest(trainers: list[Trainer], without: int | None = None) -> Trainer:
    """The first that neither of the next two beats by both 1% and a standard deviation."""

    def score(trainer: Trainer) -> HeldOutFigure:
        return trainer.held_out if without is None else trainer.held_out.without(without)

    for i, trainer in enumerate(trainers):
        gains = (score(more).gain_over(score(trainer)) for more in trainers[i + 1 : i + 3])
        if not any(gain and gain.value > max(_NEGLIGIBLE_GAIN, gain.uncertainty) for gain in gains):
            break
    return trainer


def _reason(trainer: Trainer) -> str:
    trained, parts = trainer.final, [trainer.choice.reason]
    if trained.bandwidths:
        parts.append("bandwidth " + ", ".join(f"{width:.3g}" for width in trained.bandwidths))
    if trained.run:
        parts.append(f"stopped: {trained.run.stopped}")
    return "; ".join(parts) + "."


def _held_out_figures(trainers: list[Trainer], chosen: Trainer, folds: int) -> dict[str, Any]:
    if folds < 2:
        return {}
    # The number of categories, too, is chosen without the fold that judges it.
    by_fold = [fewest(trainers, fold) for fold in range(folds)]
    own = HeldOutFigure.spliced([trainer.held_out for trainer in by_fold])
    flat = HeldOutFigure.spliced([trainer.held_out_flat for trainer in by_fold])
    if (
        chosen.settings.method == "auto"
        and chosen.choice.method == FLAT
        and not chosen.inputs.split
    ):
        own = flat  # the same cuts must not get two figures
    figures = {
        "significance": own.root(),
        "flat_significance": flat.root(),
        "gain": own.gain_over(flat),
    }
    settings = chosen.settings
    if settings.smooth or settings.method == "constant_efficiency":
        with_mc = rewards_signal(settings.objective.distance)
        objective = replace(settings.objective, mc_statistics=with_mc)
        default = replace(settings, method="auto", lloyd=Lloyd(), smooth=False, objective=objective)
        usual = Trainer(chosen.inputs, default, chosen.categories)
        change = chosen.held_out.gain_over(usual.held_out)
        figures["cost"] = change and Estimate(-change.value, change.uncertainty)
    return figures


def _gain_from_rebinning(trainer: Trainer) -> float:
    """A quick estimate, in sample and without systematics, from cuts of constant efficiency."""
    settings, grid = trainer.settings, trainer.inputs.dense.grid
    special = settings.rebin or settings.smooth or settings.regional.any() or trainer.inputs.split
    if special or grid.smooth_axis is None or not rewards_signal(settings.objective.distance):
        return 0.0
    problem = trainer.candidates.problem(settings.purity or BLENDED, ())
    rebinner = Rebinner(problem, grid.divided(1))
    cuts = best_levels(problem, efficiency_table(problem), rebinner.merit)
    wider = np.nan_to_num(rebinner.merit(cell_sums(problem.tails, cuts)), neginf=0.0).sum()
    as_they_are = np.nan_to_num(problem.value(nearly_exact(problem)), neginf=0.0).sum()
    return float(np.sqrt(divide(wider, as_they_are))) - 1


def conclude(trainers: list[Trainer], sums: TrainingSums, strength: float) -> TrainingResult:
    trainer = fewest(trainers)
    trained, settings, inputs = trainer.final, trainer.settings, trainer.inputs

    def finished(stored: StoredThresholds, by_fold: list[StoredThresholds]) -> Categorizer:
        facts = {"fold_rules": unwrap(sums).fold_rules, "sentinels": unwrap(sums).layout.sentinels}
        own = stored.model_copy(
            update={"fold_thresholds": tuple(f.thresholds for f in by_fold), **facts}
        )
        return wrap(Categorizer, Thresholds(own))

    by_fold, flat = trainer.without_each_fold(trainer.choice.method), trainer.flat_baseline(())
    in_sample, figures = in_sample_cells(trainer), _held_out_figures(trainers, trainer, sums.folds)

    wanted = settings.counts(trainer.categories)
    wanted += inputs.split.frozen.categories - 1 if inputs.split else 0
    notes, warnings = about_cells(
        in_sample, wanted, settings.objective.requirements, inputs.dense.grid
    )
    warnings += about_sculpting(in_sample)
    if inputs.model and inputs.model.has_function:
        notes, warnings = [], []  # they are about single cells, which such a fit does not need
    elif (gain := _gain_from_rebinning(trainer)) > _WORTH_REBINNING:
        notes.append(
            f"The requirements on each cell cost about {gain:.0%} of Z, because the bins are thin. "
            "Train with rebin=True to choose wider ones."
        )
    given = {"freeze": inputs.split and inputs.split.frozen}
    if isinstance(start := settings.lloyd.start, Categorizer):
        given["start"] = unwrap(start)
    leaks = [name for name, one in given.items() if one and _may_have_seen(one, unwrap(sums))]
    if leaks and figures:
        warnings.append(
            f"The categorizer given as {leaks[0]} may have been trained on these events, divided "
            "into other folds. Then no event is truly held out, the figures are too high, and no "
            "gain is claimed. Train it on these very sums."
        )
    if settings.purity == "score":
        warnings += PurityCurves(inputs.whole, "score").warnings
    if trainer is not trainers[-1]:
        notes.insert(0, f"Beyond {trainer.categories} categories, the held-out gain is negligible.")
    if strength != 1:
        notes.append(f"All figures are for {strength:.4g} times the signal.")
    if settings.smooth and inputs.dense.grid.subdivisions < 4:
        notes.append("Figures for curves are rough unless the sums have subdivisions=4 or more.")
    if cost := figures.get("cost"):
        notes.append(f"Beside the default training, these cuts cost {percent(cost)} in Z.")
    return TrainingResult(
        categorizer=finished(trained.stored, by_fold),
        flat_categorizer=finished(flat, [trainer.flat_baseline((f,)) for f in range(len(by_fold))]),
        method=trainer.choice.method,
        reason=_reason(trainer),
        signal_strength=strength,
        in_sample=in_sample,
        flat_in_sample=evaluate_on(Thresholds(flat), inputs.dense),
        candidates={
            candidate: score.estimate() for candidate, score in trainer.choice.scores.items()
        },
        history=trained.run.steps if trained.run else [],
        stopped=trained.run.stopped if trained.run else "",
        notes=notes,
        independent=not leaks,
        warnings=sums.warnings + warnings,
        **figures,
    )
