"""`train`: from sums to a categorizer, with no further look at the events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.errors import InputError, warn
from .._util.estimate import Estimate
from .._util.logs import log
from .._util.public import unwrap, wrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..histograms.dense import BACKGROUND
from ..histograms.score_sums import ScoreSums
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..solvers.distances import Distance, rewards_signal
from ..solvers.lloyd_options import Lloyd
from .calibration import PurityCurves
from .candidates import FLAT
from .evaluation import Evaluation, evaluate_on
from .held_out import HeldOutFigure
from .result import TrainingResult, about_cells, about_sculpting, percent, with_record
from .settings import DEFAULT_MAX_MC_UNCERTAINTY, Settings
from .splitting import Split
from .strength import solve_strength
from .trainer import Trainer, TrainingInputs

_MOST_AUTOMATIC_CATEGORIES = 10
_NEGLIGIBLE_GAIN = 0.01


def train(
    sums: TrainingSums,
    categories: int | str = "auto",
    *,
    reject: bool = False,
    distance: str | Distance = "kl",
    method: str | Lloyd = "auto",
    min_background: float = 0.0,
    max_mc_uncertainty: float | None = DEFAULT_MAX_MC_UNCERTAINTY,
    mc_statistics: bool | None = None,
    signal_strength: float | str = 1.0,
    purity: str | None = None,
    training_ratio: float | None = None,
    smooth: bool = False,
    regions: Sequence[Mapping[str, Any]] = (),
    freeze: Categorizer | None = None,
    split: int | None = None,
) -> TrainingResult:
    """Learns score thresholds that depend on x, and judges them on held-out events.

    Args:
        sums: From `TrainingProcessor` or `TrainingSums.from_arrays`.
        categories: How many; "auto" takes the least beyond which the held-out gain is negligible.
        reject: Whether events may be left out of all categories.
        distance: neyman, pearson, kl, reverse_kl, jeffreys, bhattacharyya, classify, or a
            `Distance`.
        method: auto, exact, lloyd (or a `Lloyd` with options), flat, or constant_efficiency.
        min_background: The least expected background in any cell. It must be above zero anyway.
        max_mc_uncertainty: The most relative MC error of the background in any cell, or None.
        mc_statistics: Whether that error enters the objective. By
            default under "auto" and "flat".
        signal_strength: A factor on the signal, or "discovery" or "limit" to solve for it.
        purity: Where p_c comes from: labels, calibrated or score. By default "auto" chooses,
            a kernel takes the calibrated p, and the other methods the labels.
        training_ratio: For purity="score": the classifier's signal over background in training.
        smooth: Join the thresholds of neighbouring bins, so that they have no steps.
        regions: Other numbers of categories in parts of x, as
            `[{"where": {"mass": (120, 130)}, "categories": 4}]`.
        freeze: A categorizer to keep as it is, but for one category.
        split: That category. It becomes `categories` categories.

    Returns:
        A `TrainingResult`: the categorizer, and its significance beside that of flat cuts.

    >>> toy = tb.toy_sample(20_000, signal=100, background=1000)
    >>> sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=toy.axis)
    >>> result = tb.train(sums, 1, reject=True)
    >>> result.gains, result.categorizer([0.0, 0.0], [0.1, 0.99]).tolist()
    (True, [-1, 0])
    """
    dense = trainable_sums(sums)
    settings = Settings.of(
        dense.grid,
        categories=categories,
        reject=reject,
        distance=distance,
        method=method,
        min_background=min_background,
        max_mc_uncertainty=max_mc_uncertainty,
        mc_statistics=mc_statistics,
        signal_strength=signal_strength,
        purity=purity,
        training_ratio=training_ratio,
        smooth=smooth,
        regions=regions,
    )
    objective = settings.objective
    splitting = (
        None if freeze is None and split is None else Split.of(freeze, split, dense, settings)
    )

    if categories == "auto" and sums.folds < 2:
        raise InputError('categories="auto" needs held-out events. Give a number, or fill folds.')

    def trainers_at(strength: float) -> list[Trainer]:
        log.info("Training for %.4g times the signal, on %d folds", strength, sums.folds)
        inputs = TrainingInputs(dense.scaled(strength), training_ratio, splitting)
        counts = range(1, _MOST_AUTOMATIC_CATEGORIES + 1) if categories == "auto" else [categories]
        return [Trainer(inputs, settings, int(count)) for count in counts]

    if isinstance(signal_strength, str):
        strength = solve_strength(
            signal_strength, lambda strength: _in_sample(_fewest(trainers_at(strength)))
        )
    else:
        signal_strength = strength = float(signal_strength)
    result = _conclude(trainers_at(strength), sums, strength)
    warn(text for text in result.warnings if text not in sums.warnings)
    log.info("%s %s", result.reason, result.verdict)
    return with_record(
        result,
        {
            "categories": categories if categories == "auto" else int(categories),
            "distance": objective.distance.name,
            "method": settings.method,
            "lloyd": _lloyd_record(settings.lloyd) if settings.method == "lloyd" else None,
            **vars(objective.requirements),
            "mc_statistics": objective.mc_statistics,
            "signal_strength": signal_strength,
            "purity": purity,
            "training_ratio": training_ratio and float(training_ratio),
            "categories_by_bin": settings.regional.tolist() if regions else None,
            "split": splitting and splitting.category,
            "datasets": unwrap(sums).trained_on,
            "background_by_fold": _background_by_fold(unwrap(sums)),
        },
    )


def _background_by_fold(sums: ScoreSums) -> list[float]:
    return [float(f"{total:.9g}") for total in sums.dense.folds[:, BACKGROUND].sum(axis=(1, 2))]


def _may_have_seen(earlier: Thresholds, sums: ScoreSums) -> bool:
    """Whether the thresholds that it holds for a fold may have been trained on that fold."""
    record: dict[str, Any] = earlier.stored.training
    if not set(record.get("datasets", ())) & set(sums.trained_on):
        return False
    if (earlier.folds, earlier.stored.fold_rules) != (sums.layout.folds, sums.fold_rules):
        return True
    now = _background_by_fold(sums)
    then = record.get("background_by_fold", now)
    dealt_anew = np.isclose(sum(then), sum(now), rtol=1e-7) and not np.allclose(then, now, 1e-7, 0)
    return bool(dealt_anew) or not record.get("independent", True)


def _lloyd_record(options: Lloyd) -> dict[str, Any]:
    start = "categorizer" if isinstance(options.start, Categorizer) else options.start
    return {k: np.asarray(v).tolist() for k, v in (vars(options) | {"start": start}).items()}


def _in_sample(trainer: Trainer) -> Evaluation:
    return evaluate_on(Thresholds(trainer.final.stored), trainer.inputs.dense)


def _fewest(trainers: list[Trainer], without: int | None = None) -> Trainer:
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
    by_fold = [_fewest(trainers, fold) for fold in range(folds)]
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


def _conclude(trainers: list[Trainer], sums: TrainingSums, strength: float) -> TrainingResult:
    trainer = _fewest(trainers)
    trained, settings, inputs = trainer.final, trainer.settings, trainer.inputs
    by_fold = tuple(one.thresholds for one in trainer.without_each_fold(trainer.choice.method))
    stored = trained.stored.model_copy(
        update={
            "fold_thresholds": by_fold,
            "fold_rules": unwrap(sums).fold_rules,
            "sentinels": unwrap(sums).layout.sentinels,
        }
    )
    in_sample, figures = _in_sample(trainer), _held_out_figures(trainers, trainer, sums.folds)

    wanted = settings.counts(trainer.categories)
    wanted += inputs.split.frozen.categories - 1 if inputs.split else 0
    notes, warnings = about_cells(
        in_sample, wanted, settings.objective.requirements, inputs.dense.grid
    )
    warnings += about_sculpting(in_sample)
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
        categorizer=wrap(Categorizer, Thresholds(stored)),
        method=trainer.choice.method,
        reason=_reason(trainer),
        signal_strength=strength,
        in_sample=in_sample,
        flat_in_sample=evaluate_on(Thresholds(trainer.flat_baseline(())), inputs.dense),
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
