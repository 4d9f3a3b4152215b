"""`train`: from sums to a categorizer, with no further look at the events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._util.errors import InputError, warn
from .._util.logs import log
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..fit.description import StoredModel
from ..fit.hypotheses import about_added_signals
from ..fit.model import FitModel, stored_model
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..solvers.distances import Distance
from ..solvers.lloyd_options import Lloyd
from .conclusion import background_by_fold
from .hypotheses import train_for_hypotheses
from .outputs.train import train_on_outputs
from .procedure import Procedure
from .result import TrainingResult, with_record
from .settings import DEFAULT_MAX_MC_UNCERTAINTY, Settings
from .splitting import Split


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
    model: FitModel | None = None,
    rebin: bool = False,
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
        model: The fit to train for. Z then has its nuisance parameters profiled, and control
            regions count. With `signal_strength="limit"`, the limit is minimised instead.
        rebin: Choose each category's bins too. The axis of the sums is the finest allowed.

    Returns:
        A `TrainingResult`: the categorizer, and its significance beside that of flat cuts.

    >>> toy = tb.toy_sample(20_000, signal=100, background=1000)
    >>> sums = tb.TrainingSums.from_arrays(toy.x, toy.p, toy.label, toy.weight, axis=toy.axis)
    >>> result = tb.train(sums, 1, reject=True)
    >>> result.gains, result.categorizer([0.0, 0.0], [0.1, 0.99]).tolist()
    (True, [-1, 0])
    """
    dense = trainable_sums(sums, or_outputs=True)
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
        rebin=rebin,
        regions=regions,
    )
    objective = settings.objective
    if unwrap(sums).outputs and freeze is not None:
        raise InputError("With several outputs, a category cannot be split. Leave freeze out.")
    splitting = (
        None if freeze is None and split is None else Split.of(freeze, split, dense, settings)
    )

    if categories == "auto" and sums.folds < 2:
        raise InputError('categories="auto" needs held-out events. Give a number, or fill folds.')

    description = stored_model(model) or StoredModel()
    if not isinstance(signal_strength, str):
        signal_strength = float(signal_strength)
    procedure = Procedure(
        sums,
        settings,
        categories,
        training_ratio,
        splitting,
        model,
        None,
        signal_strength == "limit",
    ).on(unwrap(sums))
    if unwrap(sums).outputs:
        result = train_on_outputs(procedure, signal_strength)
    elif description.hypotheses:
        result, _ = train_for_hypotheses(procedure, signal_strength)
    else:
        result, _ = procedure.run(procedure.strength_for(signal_strength))
    about_signals = about_added_signals(unwrap(sums).signals, description)
    field = "notes" if description.hypotheses else "warnings"
    result = replace(result, **{field: getattr(result, field) + about_signals})
    warn(text for text in result.warnings if text not in sums.warnings)
    log.info("%s %s", result.reason, result.verdict)
    record = {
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
        "rebin": settings.rebin,
        "model": model and model.to_dict(),
        "datasets": unwrap(sums).trained_on,
        "background_by_fold": background_by_fold(unwrap(sums)),
    }
    return with_record(result, record)


def _lloyd_record(options: Lloyd) -> dict[str, Any]:
    start = "categorizer" if isinstance(options.start, Categorizer) else options.start
    return {k: np.asarray(v).tolist() for k, v in (vars(options) | {"start": start}).items()}
