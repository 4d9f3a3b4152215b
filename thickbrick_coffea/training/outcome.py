"""The cuts and the figures that a training gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._util.estimate import Estimate
from .._util.public import unwrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..fit.expected import ExpectedFit
from ..fit.intervals import Intervals
from ..fit.model import FitModel
from ..histograms.dense import SIGNAL
from .evaluation import Evaluation
from .paper.lloyd_runs import Step
from .tables import RIVALS

_SIGMAS_TO_CLAIM = 2.0
LEAST_CLAIM = 0.002


def is_clear(change: Estimate) -> bool:
    """Returns whether a gain or a loss is both significant and large enough to matter."""
    return abs(change.value) > max(_SIGMAS_TO_CLAIM * change.uncertainty, LEAST_CLAIM)


class ScepticalFit(NamedTuple):
    """The figures of a fit that trusts the model less. Without folds, they are in sample."""

    significance: Estimate | None = None
    flat_significance: Estimate | None = None
    gain: Estimate | None = None
    #: With several strengths or with measured parameters: the geometric mean of their errors.
    error: Estimate | None = None
    flat_error: Estimate | None = None


@dataclass(frozen=True)
class RegionResult:
    """What one signal region gives."""

    #: Its cells, on the sums that it was trained on.
    in_sample: Evaluation
    #: The same for the best flat cuts.
    flat_in_sample: Evaluation | None = None
    #: The share of the whole fit's held-out Z² that is lost without this region, if there are
    #: several. The shares need not add up to one, since regions help each other.
    share: Estimate | None = None
    #: The share of its signal that the cuts of two folds put in different categories, on average.
    movement: float | None = None
    #: The same for the best flat cuts.
    flat_movement: float | None = None


@dataclass(frozen=True, kw_only=True)
class HypothesisResult:
    """How one hypothesis fares with the cuts that all share. The estimates are held out."""

    #: Its fit on the sums that the cuts were trained on.
    expected_fit: ExpectedFit
    #: Z, for its signal at μ = 1.
    significance: Estimate | None = None
    #: The expected limit on its strength.
    limit: Estimate | None = None
    #: The same with the best flat cuts.
    flat_limit: Estimate | None = None
    #: The share by which its limit is higher than with cuts that are trained for it alone.
    loss: Estimate | None = None
    #: The share by which its limit is higher with the best flat cuts than with these.
    gain: Estimate | None = None

    @property
    def limit_band(self) -> tuple[float, ...]:
        """The limit at −2σ, −1σ, its median, +1σ and +2σ."""
        fit = self.expected_fit
        scale = self.limit.value / fit.limit if self.limit and fit.limit < np.inf else 1.0
        return tuple(scale * limit for limit in fit.limit_band)


@dataclass(frozen=True, repr=False, kw_only=True)
class Outcome:
    """A `TrainingResult` without its words."""

    #: The trained cuts of each signal region.
    categorizers: Categorizers
    #: The best flat cuts, which those are compared with.
    flat_categorizers: Categorizers | None = None
    #: What each region that was trained gives, by its name.
    regions: dict[str, RegionResult]
    #: The method, or the candidate of "auto", that gave them.
    method: str
    #: Why that one, in words.
    reason: str
    #: The family of the best flat cuts: the rule "transfo_d" or "flat_signal", or "flat" for the
    #: optimised ones.
    best_rival: str | None = None
    #: The factor on the signal to which all figures refer.
    signal_strength: float
    #: The hypothesis to which they refer: of several, the one that loses most by sharing the cuts.
    hypothesis: str | None = None
    #: Z on held-out events; None without folds, and for a measurement.
    significance: Estimate | None = None
    #: The same for the best flat cuts, with as many categories and under the same requirements.
    flat_significance: Estimate | None = None
    #: The held-out Z over that of the best flat cuts, less one, with its paired uncertainty.
    gain: Estimate | None = None
    #: The held-out Z of cuts that give each category an equal share of the signal.
    quantile_significance: Estimate | None = None
    #: Like `gain`, over those cuts.
    gain_over_quantiles: Estimate | None = None
    #: The held-out Z of each flat family, by the names of `best_rival`.
    rivals: dict[str, Estimate] = field(default_factory=dict)
    #: The cuts of each of those.
    rival_categorizers: dict[str, Categorizers] = field(default_factory=dict)
    #: Like `gain`, over each of those.
    gains_over_rivals: dict[str, Estimate | None] = field(default_factory=dict)
    #: If x is fitted: like `gain`, over a fit of the score alone in ten bins of a rule.
    gain_over_score_alone: Estimate | None = None
    #: With a classifier and features: like `gain`, which is then over the best cuts without the
    #: features, if each feature is mismodelled as `train` was told that it may be.
    mismodelled_gain: Estimate | None = None
    #: With features: the share of Z that such a mismodelling would cost.
    mismodelling_cost: float | None = None
    #: For each feature, the share of Z that its terms add to the learned score, in sample.
    feature_shares: dict[str, float] = field(default_factory=dict)
    #: The systematics whose shifts are too noisy to use as they are. The exports smooth them.
    noisy_shifts: list[str] = field(default_factory=list)
    #: The fit that it was trained for. With one, the held-out figures have its parameters profiled.
    model: FitModel | None = None
    #: That fit on the sums that it was trained on, with its limit, impacts and constraints.
    expected_fit: ExpectedFit | None = None
    #: The same for the best flat cuts.
    flat_expected_fit: ExpectedFit | None = None
    #: With a model: the held-out Z of the signal regions with MC statistics alone.
    significance_without_systematics: Estimate | None = None
    #: With a model and `signal_strength="limit"`: the held-out expected limit on the strength.
    limit: Estimate | None = None
    #: With several hypotheses: the figures of each. `gain` is then their mean.
    hypotheses: dict[str, HypothesisResult] = field(default_factory=dict)
    #: The held-out error on each of several strengths, or on each measured parameter. `gain` then
    #: says how much greater the geometric mean of the flat cuts' errors is.
    errors: dict[str, Estimate] = field(default_factory=dict)
    #: The same for the best flat cuts.
    flat_errors: dict[str, Estimate] = field(default_factory=dict)
    #: The same for the cuts at quantiles.
    quantile_errors: dict[str, Estimate] = field(default_factory=dict)
    #: Of measured parameters: the same for very many categories, which shows what is left to gain.
    finest_errors: dict[str, Estimate] = field(default_factory=dict)
    #: Those of `expected_fit`, widened as the held-out errors are beside its errors.
    intervals: dict[str, Intervals] = field(default_factory=dict)
    #: With nuisance parameters: the `significance`, `flat_significance` and `gain` in each of up to
    #: three robustness checks, by its name. Those are fits that trust the model less.
    sceptical_fits: dict[str, ScepticalFit] = field(default_factory=dict)
    #: False if a categorizer that it started from may have seen the held-out events.
    independent: bool = True
    #: The share of Z that smooth or constant-efficiency cuts give up, beside the default.
    cost: Estimate | None = None
    #: The held-out objective of each candidate of "auto".
    candidates: dict[str, Estimate] = field(default_factory=dict)
    #: Of Lloyd's algorithm: the start and each step.
    history: list[Step] = field(default_factory=list)
    #: Why that algorithm stopped.
    stopped: str = ""
    #: What is worth knowing, such as the bins that use fewer categories.
    notes: list[str] = field(default_factory=list)
    #: What needs a physicist's eye, in the sums or in the training.
    warnings: list[str] = field(default_factory=list)

    @property
    def categorizer(self) -> Categorizer:
        """The trained cuts. With several signal regions, those of the first."""
        return next(iter(self.categorizers.values()))

    @property
    def flat_categorizer(self) -> Categorizer | None:
        """The best flat cuts, which these are compared with."""
        return next(iter((self.flat_categorizers or {}).values()), None)

    @property
    def in_sample(self) -> Evaluation:
        """The first region's cells on the sums that it was trained on, so optimistic."""
        return next(iter(self.regions.values())).in_sample

    @property
    def flat_in_sample(self) -> Evaluation | None:
        """Like `in_sample`, for the flat cuts."""
        return next(iter(self.regions.values())).flat_in_sample

    @property
    def movement(self) -> float | None:
        """The share of the signal that the cuts of two folds put in different categories."""
        return self._mean_over_signal([region.movement for region in self.regions.values()])

    @property
    def flat_movement(self) -> float | None:
        """The same for the best flat cuts."""
        return self._mean_over_signal([region.flat_movement for region in self.regions.values()])

    def _mean_over_signal(self, shares: list[float | None]) -> float | None:
        signals = [unwrap(r.in_sample).inclusive[SIGNAL].sum() for r in self.regions.values()]
        return None if None in shares else float(np.array(shares) @ signals / sum(signals))

    @property
    def gains(self) -> bool:
        """Whether it beats flat cuts by over two standard deviations, and enough to matter."""
        if self.gain is None or self.method in RIVALS or not self.independent:
            return False
        return self.gain.value > 0 and is_clear(self.gain)
