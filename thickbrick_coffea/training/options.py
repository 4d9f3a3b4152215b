"""The options of `train`: checked before any work, and turned into what the parts need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, check_choice, check_count, check_flag, check_positive
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import MAX_CATEGORIES
from ..fit.asimov import asimov_exclusion, asimov_q0
from ..fit.description import StoredModel
from ..histograms.sums_layout import BLOCK
from .cuts.frozen import Split
from .cuts.rebinning import MAX_BINS_TO_CHOOSE_FROM
from .cuts.search import CellRequirements
from .objectives.distances import Distance, as_distance, rewards_signal
from .objectives.figures import DISCOVERY, EXCLUSION, Measure
from .objectives.objective import CellDistance, Objective, Statistic, fisher_information
from .paper.lloyd_options import Lloyd
from .problem.problem import Analysis
from .problem.region import Region

AUTO, EXACT, LLOYD, FLAT, EFFICIENCY, FLAT_SIGNAL, TRANSFO_D = METHODS = (
    "auto",
    "exact",
    "lloyd",
    "flat",
    "constant_efficiency",
    "flat_signal",
    "transfo_d",
)
#: These are candidates of "auto", but no methods to ask for.
CURVES = "curves"
FREE = "free"
#: The rules that analysts use, and with them the flat cuts that are optimised.
RULES = (TRANSFO_D, FLAT_SIGNAL)
FLAT_FAMILIES = (*RULES, FLAT)
#: With shape uncertainties and so many categories, TransfoD is the default, polished where
#: `avoids_noise`. The figure is then too noisy to pick the best of many.
MANY_CATEGORIES = 8
PURITIES = ("labels", "calibrated", "score")
DEFAULT_MAX_MC_UNCERTAINTY = 0.3


class StrengthAtLimit(float):
    """A signal strength that "limit" has been solved for. The aim is still to exclude it."""


@dataclass(frozen=True)
class Options:
    """The arguments of `train` that do not change the problem, as they hold in one region."""

    method: str
    lloyd: Lloyd
    distance: Distance
    mc_statistics: bool
    requirements: CellRequirements
    reject: bool
    purity: str | None
    smooth: bool
    rebin: bool
    #: The number of categories in each bin; 0 where it is the general one.
    regional: tuple[int, ...]
    split: Split | None
    #: Whether the aim is to exclude the signal, not to discover it.
    exclusion: bool
    #: Whether to cut on the classifier, where a score could be learned from features.
    without_features: bool = False
    #: The name of a score that needs no training, to cut on in place of the purity of the outputs.
    usual_score: str | None = None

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
        model: StoredModel | None = None,
        freeze: Categorizer | None = None,
        split: int | None = None,
        outputs: Sequence[str] = (),
        min_events: Mapping[str, float] | None = None,
    ) -> Options:
        """Returns the checked options. `outputs` names those of the score, if it has several."""
        model = model or StoredModel()
        lloyd = method if isinstance(method, Lloyd) else Lloyd()
        method = LLOYD if isinstance(method, Lloyd) else check_choice("method", method, METHODS)
        distance = as_distance(distance)
        reject = check_flag("reject", reject)
        rebin = check_flag("rebin", rebin)
        smooth = check_flag("smooth", smooth) or bool(lloyd.kernel)
        if categories != AUTO:
            check_count('categories (or "auto")', categories, 1, MAX_CATEGORIES)
        if isinstance(signal_strength, str):
            check_choice("signal_strength", signal_strength, ("discovery", "limit"))
        else:
            check_positive("signal_strength", signal_strength)
        _check_purity(purity, training_ratio)
        if check_flag("mc_statistics", mc_statistics) and not rewards_signal(distance):
            raise InputError(f"{distance.name!r} is no significance. Leave mc_statistics out.")
        if mc_statistics is None:
            mc_statistics = (method in (AUTO, *FLAT_FAMILIES) or rebin) and rewards_signal(distance)
            mc_statistics = mc_statistics or bool(model.measure)
        if reject and not rewards_signal(distance):
            raise InputError(
                f"Under {distance.name!r}, rejecting events has no meaningful optimum. "
                "Pass reject=False, and leave out the lowest category yourself."
            )
        if (smooth or rebin) and grid.smooth_axis is None:
            asked = "rebin=True needs" if rebin else "A kernel and smooth=True need"
            raise InputError(f"{asked} a continuous axis, which these sums lack. Leave that out.")
        if rebin and grid.x.size > MAX_BINS_TO_CHOOSE_FROM:
            raise InputError(
                f"rebin=True chooses among at most {MAX_BINS_TO_CHOOSE_FROM:,} bins, but "
                f"{grid.x.name!r} has {grid.x.size:,}. Fill the sums on a coarser axis."
            )
        if outputs and (purity == "score" or not isinstance(lloyd.start, str)):
            raise InputError(
                'With several outputs there is no purity="score" and no given start, since the '
                "score is only made in training. Leave them out."
            )
        if regions and model.background_function is not None:
            raise InputError(
                "regions and a background_function do not go together: a category that ends at the "
                "edge of a region has a step in its background, which no function can follow. "
                "Leave one of them out."
            )
        if model.blind_window and method in (EXACT, LLOYD):
            raise InputError(
                f"The method {method!r} needs the background of every bin, which a blind_window "
                'hides. Use the method "auto".'
            )
        if model.measure:
            _check_for_measurement(method, signal_strength, outputs, freeze)
        splitting = None
        if freeze is not None or split is not None:
            splitting = _checked_split(freeze, split, grid, reject, outputs)
        return cls(
            method=method,
            lloyd=lloyd,
            distance=distance,
            mc_statistics=bool(mc_statistics),
            requirements=replace(
                checked_requirements(min_background, max_mc_uncertainty, min_events),
                with_signal=bool(model.measure),
            ),
            # The frozen cuts already say which events are rejected, if they reject any.
            reject=reject and not (splitting and splitting.frozen.reject),
            purity=purity,
            smooth=smooth or model.background_function is not None,
            rebin=rebin,
            regional=_regional(grid, regions),
            split=splitting,
            exclusion=signal_strength == "limit"
            or isinstance(signal_strength, StrengthAtLimit)
            or (len(model.hypotheses) > 1 and signal_strength != "discovery"),
        )

    @property
    def is_the_papers(self) -> bool:
        """Whether the method is one of the paper's, which know of no nuisance parameters."""
        return self.method in (EXACT, LLOYD)

    def counts(self, categories: int) -> Array:
        """Returns the number of categories in each bin, given the general one."""
        return np.array([count or categories for count in self.regional])

    def uses_centres(self, analysis: Analysis, region: Region) -> bool:
        """Returns whether the categories are regions in the space of several outputs."""
        several = region.events and analysis.strengths
        return bool(several and self.method in (AUTO, LLOYD) and not self.split)

    def uses_nuisances(self, analysis: Analysis) -> bool:
        """Returns whether the search knows of the nuisance parameters and the other regions."""
        is_significance = rewards_signal(self.distance) or analysis.measured
        blind = self.is_the_papers or analysis.has_function or not is_significance
        return analysis.has_nuisances and not blind

    def couples_regions(self, analysis: Analysis, region: Region) -> bool:
        """Returns whether the best cuts of a region depend on those of the others."""
        return self.uses_nuisances(analysis) or self.uses_centres(analysis, region)

    @property
    def frozen_categories(self) -> int:
        """How many categories of the frozen cuts stay as they are."""
        return self.split.frozen.categories - 1 if self.split else 0

    def families(self, analysis: Analysis, region: Region) -> tuple[str, ...]:
        """Returns the families of cuts to train, from the simplest to the most flexible."""
        if self.uses_centres(analysis, region):
            return (LLOYD,)
        if self.method != AUTO:
            return (self.method,)
        flat = flat_families(analysis)
        if region.grid.size == 1:
            return flat
        if analysis.has_function:
            return (*flat, EFFICIENCY)
        if analysis.has_nuisances or len(analysis.model.hypotheses) > 1:
            return (*flat, CURVES)
        if not (self.smooth or self.rebin) and self.purity in (None, "labels"):
            return (*flat, EFFICIENCY, CURVES, FREE)
        return (*flat, EFFICIENCY, CURVES)

    def avoids_noise(self, analysis: Analysis) -> bool:
        """Returns whether its flat cuts are polished against the noise of the shifts. That needs
        these in thin slices, as histograms give them, and would not survive cross-fitting."""
        if any(region.sums.layout.shift_step == BLOCK for region in analysis.regions):
            return False
        is_one_search = not analysis.of_interest and len(analysis.model.hypotheses) < 2
        is_score_alone = all(region.grid.size == 1 for region in analysis.regions)
        has_shapes = analysis.jacobian.shapes and self.uses_nuisances(analysis)
        is_plain = not (self.split or self.reject or analysis.has_function)
        return bool(is_one_search and is_score_alone and has_shapes and is_plain)

    def statistic(self, analysis: Analysis) -> Statistic:
        """Returns what a cell adds to the objective by itself."""
        statistic: Statistic
        if analysis.of_interest:
            statistic = fisher_information
        elif self.is_the_papers or not rewards_signal(self.distance):
            return CellDistance(self.distance, self.mc_statistics)
        elif self.distance is Distance.named("kl"):
            statistic = asimov_exclusion if self.exclusion else asimov_q0
        else:
            # Scaled to s² / b for a small signal, so that the priors weigh as much as in the fit.
            factor = 1e-8 / float(self.distance.function(np.array([1e-4]))[0])
            return CellDistance(self.distance, self.mc_statistics, factor)
        return statistic if self.mc_statistics else partial(_without_mc_statistics, statistic)

    def objective(
        self, analysis: Analysis, signals: int, prior: Array, fixed: Array | None = None
    ) -> Objective:
        """Returns what the search maximises, for the rows of `problem.slices`."""
        weights = [0.5 if name in analysis.quadratic else 1.0 for name in analysis.measured]
        return Objective(
            self.statistic(analysis),
            signals,
            bool(analysis.of_interest),
            prior,
            fixed,
            discovery=analysis.has_nuisances and not (analysis.of_interest or self.exclusion),
            measured=np.array(weights) if weights else None,
        )

    def aim(self, analysis: Analysis) -> Measure:
        """Returns the figure of the fit that the cuts are for."""
        if analysis.of_interest:
            return Measure(strengths=analysis.of_interest)
        return EXCLUSION if self.exclusion else DISCOVERY

    def measure(self, analysis: Analysis) -> Measure:
        """Returns the figure by which candidates are compared on held-out events."""
        if analysis.has_nuisances or self.distance is Distance.named("kl"):
            return self.aim(analysis)
        return Measure(self.statistic(analysis))

    def baseline(self, analysis: Analysis, region: Region) -> Options:
        """Returns the options of the best flat cuts, which a training is compared with."""
        frozen = self.split.frozen if self.split else None
        # Hypotheses and functions are compared on the purity, as no one output serves them.
        usual = not (analysis.model.hypotheses or analysis.has_function or analysis.measured)
        on_largest = region.combinations is not None and usual
        return replace(
            self,
            method=FLAT,
            lloyd=Lloyd(),
            mc_statistics=analysis.counts_mc
            if analysis.measured
            else rewards_signal(self.distance),
            reject=self.reject or bool(frozen and frozen.reject),
            smooth=analysis.has_function,
            regional=tuple(count and count + self.frozen_categories for count in self.regional),
            split=None,
            usual_score="largest" if on_largest else None,
            without_features=region.learns and region.combinations is not None,
        )

    def idle(self, analysis: Analysis, region: Region) -> list[str]:
        """Returns a note on each option that does not act on the cuts."""
        notes = []
        centres = self.uses_centres(analysis, region)
        if analysis.has_function:
            given = {
                "rebin": self.rebin,
                "purity": self.purity and not self.is_the_papers,
                "mc_statistics": not self.mc_statistics and self.method in (AUTO, FLAT),
            }
            notes += [
                f"{name} does not act with a background function, which is fitted to the raw "
                "sums in all bins of the axis, and has no MC errors."
                for name, value in given.items()
                if value
            ]
            if analysis.jacobian.names:
                notes.append(
                    "The background function stands for all backgrounds of this region, so their "
                    "own uncertainties do not act there."
                )
        unaware = not (centres or self.uses_nuisances(analysis) or analysis.has_function)
        if (analysis.jacobian.names and unaware) or (analysis.has_function and self.is_the_papers):
            notes.append(
                "This method or distance does not know of the model's nuisance parameters and "
                "other regions, which enter only the figures."
            )
        if analysis.of_interest and self.distance is not Distance.named("kl"):
            notes.append("distance does not act, since the errors on the parameters are minimised.")
        if analysis.measured and self.purity:
            notes.append("purity does not act on a measurement, which takes the sums as they are.")
        without_mc = self.method == AUTO and not self.mc_statistics
        if centres and (self.purity or self.lloyd.kernel or without_mc):
            notes.append("purity, a kernel and mc_statistics do not act on the nearest centres.")
        if self.split and self.smooth and not (self.split.is_flat or self.split.frozen.smooth):
            notes.append("smooth does not act: the cuts given as freeze are steps, and stay so.")
        return notes


def flat_families(analysis: Analysis) -> tuple[str, ...]:
    """Returns the rivals. A measurement on several outputs has a grid of quantiles as its rule."""
    return (FLAT_SIGNAL, FLAT) if analysis.measured and analysis.has_outputs else FLAT_FAMILIES


def _without_mc_statistics(
    statistic: Statistic, signal: Array, background: Array, variance: Array
) -> Array:
    return statistic(signal, background, 0 * variance)


def checked_requirements(
    min_background: float,
    max_mc_uncertainty: float | None,
    min_events: Mapping[str, float] | None = None,
) -> CellRequirements:
    """Returns the requirements that these arguments ask for."""
    most = None
    if max_mc_uncertainty not in (None, np.inf):
        most = check_positive("max_mc_uncertainty, if there is a limit,", max_mc_uncertainty)
    least = check_positive("min_background", min_background or 0.0, or_zero=True)
    if not isinstance(min_events or {}, Mapping):
        raise InputError('Give min_events by process, as in {"top": 10, "DY*": 20}.')
    by_process = {
        str(pattern): check_positive(f"min_events of {pattern!r}", events, or_zero=True)
        for pattern, events in (min_events or {}).items()
    }
    return CellRequirements(least, most, by_process)


def _check_for_measurement(
    method: str, signal_strength: float | str, outputs: Sequence[str], freeze: object
) -> None:
    if isinstance(signal_strength, str):
        raise InputError(
            f'signal_strength="{signal_strength}" is for a search, but the model measures '
            "parameters. Give a number, or leave it out."
        )
    if method == LLOYD:
        raise InputError(
            'The method "lloyd" is the paper\'s for a discovery, but the model measures '
            'parameters. Use the method "auto".'
        )
    if outputs and (method in (EXACT, EFFICIENCY) or freeze is not None):
        asked = "freeze" if freeze is not None else f"The method {method!r}"
        raise InputError(
            f"{asked} needs one score, but a "
            'measurement divides the space of the outputs itself. Use the method "auto" or "flat", '
            "without freeze."
        )


def _check_purity(purity: str | None, training_ratio: float | None) -> None:
    if purity is not None:
        check_choice("purity", purity, PURITIES)
    if (purity == "score") != (training_ratio is not None):
        raise InputError(
            'purity="score" and training_ratio go together. The ratio is the signal over the '
            "background at which the classifier was trained: 1 for balanced classes."
        )
    if training_ratio is not None:
        check_positive("training_ratio", training_ratio)


def _checked_split(
    freeze: object, category: object, grid: Grid, reject: bool, outputs: Sequence[str]
) -> Split:
    if not isinstance(freeze, Categorizer) or category is None:
        raise InputError("Give both: freeze=categorizer, and split=the category to split.")
    split = Split(unwrap(freeze), check_count("split", category, 0, freeze.categories - 1))
    combination = split.frozen.stored.combination
    if (freeze.axes or combination) and not split.frozen.grid.same_bins(grid):
        raise InputError("freeze needs a categorizer on the axes of the sums. Retrain it on those.")
    if set(freeze.outputs) != set(outputs) or (combination and combination.kind == "best"):
        raise InputError(
            "freeze needs thresholds on the score of these sums. With several outputs, give a "
            "categorizer that was trained on the same outputs, for one signal strength."
        )
    if reject and split.category > 0 and not freeze.reject:
        raise InputError(
            "reject=True and freeze do not go together here: events can only be rejected below "
            f"category 0, but split={split.category} keeps that one frozen. Leave reject out, or "
            "freeze a categorizer that rejects."
        )
    return split


def _regional(grid: Grid, regions: Sequence[Mapping[str, Any]]) -> tuple[int, ...]:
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
    return tuple(counts.ravel().tolist())
