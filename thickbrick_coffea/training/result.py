"""What a training gives, and what it says about itself."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._util.estimate import Estimate
from .._util.notes import Kind, Note
from .._util.public import unwrap
from .._util.summary import Summarised, Summary
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..fit.expected import ExpectedFit, describe_correlations, describe_intervals
from ..fit.hypotheses import signal_in_words
from ..fit.intervals import Intervals
from ..fit.model import FitModel
from ..histograms.dense import SIGNAL
from .evaluation import Evaluation
from .paper.lloyd_runs import Step
from .record import Record
from .tables import RIVALS, about_the_cuts, table_of_gains, table_of_hypotheses, table_of_robustness
from .verdict import advice_on, figures_in_words, is_clear, verdict_on

#: A printed result shows so many of its warnings, and of its intervals.
_SHOWN = 3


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
class TrainingResult(Summarised):
    """The trained cuts and the evidence for them. Every Z counts the background's MC statistics,
    and is that of the whole fit, with all its signal regions. Held-out figures are *achieved*: they
    are what a fit to these templates gives on events that the templates have not seen."""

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

    @property
    def verdict(self) -> str:
        """The significance and the comparison with flat cuts, in a sentence."""
        return verdict_on(self)

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """With several strengths, the correlation of each pair in the expected fit."""
        return self.expected_fit.correlations if self.expected_fit else {}

    @property
    def recommended(self) -> Categorizer:
        """The one to use: `categorizer`, or `flat_categorizer` if nothing speaks for more."""
        return next(iter(self.recommended_categorizers.values()))

    @property
    def recommended_categorizers(self) -> Categorizers:
        """The same for all signal regions."""
        if advice_on(self).takes_learned or self.flat_categorizers is None:
            return self.categorizers
        return self.flat_categorizers

    @property
    def recommendation(self) -> str:
        """Which cuts to use and why, in a sentence."""
        takes_learned, why = advice_on(self)
        if takes_learned:
            return f"Use these cuts: {why}."
        if self.mismodelled_gain:
            return f"Use the plain score: {why}. Its cuts are the result's recommended ones."
        return (
            f"Use the flat cuts: {why}. They are the result's flat_categorizer, and what the "
            f'method "{self.best_rival}" gives.'
        )

    def _headline(self) -> str:
        counts = " + ".join(str(cuts.categories) for cuts in self.categorizers.values())
        held_out = "held out" if self.significance or self.errors else "in sample"
        signal = f", for {signal_in_words(self.hypothesis, self.signal_strength)}"
        if self.hypothesis is None and self.signal_strength == 1:
            signal = ""
        return f"{counts} categories, {figures_in_words(self)} {held_out}{signal}"

    def _summary(self) -> Summary:
        lines = [self.verdict, *self._about_the_limit()]
        lines += describe_intervals(self.intervals)[:_SHOWN]
        if len(self.categorizers) == 1:
            lines += unwrap(self.recommended).stored.edges_in_words
        lines += [note for note in map(Note.of, self.notes) if note.kind == Kind.SCULPTING][:1]
        lines += [f"Warning: {text}" for text in self.warnings[:_SHOWN]]
        unshown = len(self.warnings) - _SHOWN
        rest = f"{unshown} more of its warnings, " * (unshown > 0)
        lines.append(f"For {rest}the rivals and the notes, print the result's details.")
        return Summary(self.recommendation, (), (), lines)

    def _about_the_limit(self) -> list[str]:
        text = f"With the learned cuts, the held-out limit on μ at 95% is {self.limit}."
        return [text] if self.limit and not self.hypotheses else []

    @property
    def details(self) -> Any:
        """All that printing the result leaves out, as tables to print: the rivals, each hypothesis,
        the robustness checks and the notes."""
        record = Record.of(self.categorizer)
        lines = [self.verdict, self.recommendation]
        if self.recommended is self.categorizer:
            lines.append(self.reason)
        lines += self._about_the_limit() + describe_correlations(self.correlations)
        lines += about_the_cuts(record)
        lines += [
            (f"{name}: " if len(self.regions) > 1 else "") + edges
            for name, cuts in self.categorizers.items()
            for edges in unwrap(cuts).stored.edges_in_words
        ]
        sculpting = "; ".join(
            (f"{name}: " if len(self.regions) > 1 else "")
            + ", ".join(f"{s.distance:.3f} ({s.noise:.3f})" for s in region.in_sample.sculpting)
            for name, region in self.regions.items()
            if unwrap(self.categorizers[name]).stored.fits_x
        )
        if sculpting:
            lines.append(
                "The learned cuts change each category's background shape by this much, from 0 to "
                f"1 (and noise alone would): {sculpting}."
            )
        lines += self.notes + [f"Warning: {text}" for text in self.warnings]
        tables = filter(None, (table_of_hypotheses(record), table_of_robustness(record)))
        more = [*tables, Summary("In words", (), (), lines)]
        return replace(table_of_gains(record, self.categorizer.categories), more=more)
