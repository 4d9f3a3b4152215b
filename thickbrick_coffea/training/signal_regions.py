"""Which signal regions `train` is to categorize, and which of its arguments hold in each."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._util.errors import InputError, listing, suggestion
from .._util.public import unwrap, wrap
from ..categorizer.categorizer import Categorizer
from ..categorizer.combination import Combination, Scale, coefficients
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.model import FitModel
from ..histograms.dense import SIGNAL
from ..histograms.score_sums import ScoreSums
from ..histograms.stand_ins import with_both_classes
from ..histograms.training_sums import TrainingSums, trainable_sums


def _check_names(argument: str, given: Collection[Any], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            remedy = (
                "These sums have no named regions." if "" in known else suggestion(str(name), known)
            )
            raise InputError(
                f"{argument} names {name!r}, which is no signal region to train. {remedy}"
            )


def for_the_model(sums: TrainingSums, model: FitModel | None) -> TrainingSums:
    """Returns the sums as training reads them. Those of a measurement may lack a class."""
    is_measurement = isinstance(model, FitModel) and unwrap(model).measure
    if not (is_measurement and isinstance(sums, TrainingSums)):
        return sums
    return wrap(TrainingSums, with_both_classes(unwrap(sums)))


def regions_to_train(
    sums: TrainingSums, categories: int | str | Mapping[str, int | str]
) -> tuple[dict[str, int | str], dict[str, Categorizer], list[str]]:
    """Returns the number of categories of each region to train, a categorizer for each other
    signal region, and a note on those that no signal reaches."""
    if not isinstance(sums, TrainingSums) or unwrap(sums).layout.control:
        trainable_sums(sums)
    inner = unwrap(sums)
    regions = {r.layout.region: r for r in inner.all_regions if not r.layout.control}
    if isinstance(categories, Mapping):
        if not categories:
            raise InputError(f"categories is empty. Name some of the regions: {listing(regions)}.")
        _check_names("categories", categories, regions)
        counts = {name: categories[name] for name in regions if name in categories}
    else:
        regions = {inner.layout.region: inner} if inner.is_one_region else regions
        counts = dict.fromkeys(regions, categories)

    unreached = [name for name in counts if not _has_signal(regions[name])]
    # If no region has any signal, the check below says so.
    unreached = unreached if len(unreached) < len(counts) else []
    counts = {name: count for name, count in counts.items() if name not in unreached}
    for name in counts:
        try:
            trainable_sums(wrap(TrainingSums, regions[name]), or_outputs=True)
        except InputError as error:
            prefix = f"Region {name!r}: " if len(regions) > 1 else ""
            raise InputError(f"{prefix}{error}") from None
    uncut = {name: _one_category(region) for name, region in regions.items() if name not in counts}
    notes = [f"No signal reaches the region {name!r}, so it is one category." for name in unreached]
    return counts, uncut, notes


def _has_signal(sums: ScoreSums) -> bool:
    return bool(sums.dense.with_dips_as_peaks().total[SIGNAL].sum() > 0)


def _one_category(sums: ScoreSums) -> Categorizer:
    """Returns cuts that take the region's score, and put every event in category 0."""
    stored = StoredThresholds(
        grid=sums.layout.grid.divided(1),
        reject=False,
        thresholds=(),
        fold_thresholds=((),) * (sums.layout.folds if sums.layout.folds > 1 else 0),
        fold_rules=sums.fold_rules,
        sentinels=sums.layout.sentinels,
    )
    if sums.outputs:
        # A single row wins whatever the outputs are, so their scale need not be known.
        bins, outputs = stored.grid.size, len(sums.outputs)
        constant = coefficients(np.zeros((1, outputs)), np.zeros((bins, 1)), np.ones((bins, 1, 1)))
        combination = Combination(
            kind="best",
            outputs=sums.outputs,
            logits=True,
            classes=(),
            sets=(constant,) * (1 + len(stored.fold_thresholds)),
            scales=(Scale(kind="linear", low=0, high=0),) * outputs,
        )
        stored = stored.model_copy(update={"combination": combination})
    return wrap(Categorizer, Thresholds(stored))


def given_by_region(
    argument: str, given: Any, regions: Collection[str], *, for_all: bool = False
) -> dict[str, Any]:
    """Returns an argument as a dict by region. A plain value is for the first one, or for all."""
    if isinstance(given, Mapping):
        _check_names(argument, given, regions)
        return dict(given)
    return {} if given is None else dict.fromkeys(list(regions)[: None if for_all else 1], given)


def ranges_in(
    region: str, ranges: Sequence[Mapping[str, Any]], regions: Collection[str]
) -> list[Mapping[str, Any]]:
    """Returns the entries of the argument `regions` that hold in one signal region."""
    holding = []
    for entry in ranges:
        if isinstance(entry, Mapping) and "region" in entry:
            _check_names("regions=", [entry["region"]], regions)
            if entry["region"] != region:
                continue
            entry = {key: value for key, value in entry.items() if key != "region"}
        holding.append(entry)
    return holding
