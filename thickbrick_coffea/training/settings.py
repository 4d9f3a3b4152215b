"""The options of `train`, checked before any work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
)
from ..binning.grid import Grid
from ..categorizer.thresholds import MAX_CATEGORIES
from ..solvers.distances import Distance, rewards_signal
from ..solvers.lloyd_options import Lloyd
from ..solvers.objective import CellRequirements, Objective

METHODS = ("auto", "exact", "lloyd", "flat", "constant_efficiency")
PURITIES = ("labels", "calibrated", "score")
DEFAULT_MAX_MC_UNCERTAINTY = 0.3


@dataclass(frozen=True)
class Settings:
    method: str
    lloyd: Lloyd
    objective: Objective
    reject: bool
    purity: str | None
    smooth: bool
    rebin: bool
    #: The number of categories in each bin; 0 where it is the general one.
    regional: Array
    #: How many signal hypotheses share the objective, in equal parts.
    hypotheses: int = 1

    def counts(self, categories: int) -> Array:
        """The number of categories in each bin, given the general one."""
        return np.where(self.regional > 0, self.regional, categories)

    @classmethod
    def of(
        cls,
        grid: Grid,
        *,
        categories: int | str,
        reject: bool,
        distance: str | Distance,
        method: str | Lloyd,
        min_background: float,
        max_mc_uncertainty: float | None,
        mc_statistics: bool | None,
        signal_strength: float | str,
        purity: str | None,
        training_ratio: float | None,
        smooth: bool,
        rebin: bool,
        regions: Sequence[Mapping[str, Any]],
    ) -> Settings:
        lloyd = method if isinstance(method, Lloyd) else Lloyd()
        name = "lloyd" if isinstance(method, Lloyd) else check_choice("method", method, METHODS)
        objective = make_objective(
            distance,
            mc_statistics,
            min_background,
            max_mc_uncertainty,
            mc_by_default=name in ("auto", "flat") or bool(rebin),
        )
        if categories != "auto":
            check_count('categories (or "auto")', categories, 1, MAX_CATEGORIES)
        if isinstance(signal_strength, str):
            check_choice("signal_strength", signal_strength, ("discovery", "limit"))
        else:
            check_positive("signal_strength", signal_strength)
        if purity is not None:
            check_choice("purity", purity, PURITIES)
        if (purity == "score") != (training_ratio is not None):
            raise InputError(
                'purity="score" and training_ratio go together. The ratio is the signal over the '
                "background at which the classifier was trained: 1 for balanced classes."
            )
        if training_ratio is not None:
            check_positive("training_ratio", training_ratio)
        smooth = check_flag("smooth", smooth) or bool(lloyd.kernel)
        if smooth and grid.smooth_axis is None:
            raise InputError("A kernel and smooth=True need a continuous axis. Leave them out.")
        if check_flag("reject", reject) and not rewards_signal(objective.distance):
            raise InputError(
                f"Under {objective.distance.name!r}, rejecting events has no meaningful optimum. "
                "Pass reject=False, and leave out the lowest category yourself."
            )
        if check_flag("rebin", rebin) and grid.smooth_axis is None:
            raise InputError("rebin=True needs a continuous axis. Leave it out.")
        if rebin and (smooth or regions):
            raise InputError(
                "rebin=True goes with neither smooth cuts, a kernel nor regions. Leave one out."
            )
        regional = _regional(grid, regions)
        return cls(name, lloyd, objective, bool(reject), purity, smooth, bool(rebin), regional)


def make_objective(
    distance: str | Distance,
    mc_statistics: bool | None,
    min_background: float,
    max_mc_uncertainty: float | None,
    *,
    mc_by_default: bool = False,
) -> Objective:
    distance = distance if isinstance(distance, Distance) else Distance.named(distance)
    if check_flag("mc_statistics", mc_statistics) and not rewards_signal(distance):
        raise InputError(f"{distance.name!r} is no significance. Leave mc_statistics out.")
    if mc_statistics is None:
        mc_statistics = mc_by_default and rewards_signal(distance)
    most = None
    if max_mc_uncertainty not in (None, np.inf):
        most = check_positive("max_mc_uncertainty (or None)", max_mc_uncertainty)
    least = check_positive("min_background", min_background or 0.0, or_zero=True)
    return Objective(distance, bool(mc_statistics), CellRequirements(least, most))


def _regional(grid: Grid, regions: Sequence[Mapping[str, Any]]) -> Array:
    counts = np.zeros(grid.shape, np.intp)
    for region in regions:
        if not isinstance(region, Mapping) or set(region) != {"where", "categories"}:
            raise InputError('Give regions as [{"where": {"mass": (120, 130)}, "categories": 4}].')
        inside = [np.ones(size, bool) for size in grid.shape]
        for name, wanted in region["where"].items():
            axis = grid.names.index(check_choice("axis", name, grid.names))
            inside[axis] = grid.components[axis].select(wanted)
        if counts[np.ix_(*inside)].any():
            raise InputError(f"The region {region['where']} overlaps another. Keep them apart.")
        counts[np.ix_(*inside)] = check_count("categories", region["categories"], 1, MAX_CATEGORIES)
    return counts.ravel()
