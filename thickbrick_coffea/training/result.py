"""What a training gives, and what it says about itself."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._util.errors import InputError, listing
from .._util.estimate import Estimate, number
from .._util.notes import Kind, Note
from .._util.public import unwrap, wrap
from .._util.summary import Summarised, Summary
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..fit.expected import ExpectedFit, describe_correlations, describe_intervals
from ..fit.hypotheses import signal_in_words
from ..fit.intervals import Intervals
from ..fit.model import FitModel
from ..histograms.dense import SIGNAL
from .evaluation import Evaluation, all_cells
from .paper.lloyd_runs import Step
from .strength import factor_needed
from .tables import (
    FLAT_CUTS,
    RIVALS,
    about_features,
    about_movement,
    flat_cuts_in_words,
    name_of_x,
    percent,
    table_of_gains,
    table_of_hypotheses,
    table_of_sceptical_fits,
)

_SIGMAS_TO_CLAIM = 2.0
_LEAST_CLAIM = 0.002
#: A printed result shows so many of its warnings, and of its intervals.
_SHOWN = 3


def _is_clear(change: Estimate) -> bool:
    """Returns whether a gain or a loss is both significant and large enough to matter."""
    return abs(change.value) > max(_SIGMAS_TO_CLAIM * change.uncertainty, _LEAST_CLAIM)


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
        return self.gain.value > 0 and _is_clear(self.gain)

    @property
    def verdict(self) -> str:
        """The significance and the comparison with flat cuts, in a sentence."""
        signal = signal_in_words(self.hypothesis, self.signal_strength)
        figures = f"For {signal}, the learned cuts give {self._figures()}"
        if self.significance is None and not self.errors:
            return f"{figures} in sample, which is optimistic. No events were held out."
        if not self.independent:
            return f"{figures}, which may be too high: the events were seen before."
        x = name_of_x(self.categorizers.values())
        comparison = self._comparison(x)
        if self.hypotheses:
            comparison = f"On average over the hypotheses, {comparison[0].lower()}{comparison[1:]}"
        if (gain := self.gain_over_quantiles) and any(gain) and gain != self.gain:
            comparison += f" Over cuts at quantiles, the gain is {percent(gain)}."
        if (gain := self.gain_over_score_alone) and gain.value < -max(
            gain.uncertainty, _LEAST_CLAIM
        ):
            comparison += (
                f" Fitting the score alone, in ten bins, would achieve more than fitting {x}: "
                f"beside that, these cuts give {percent(gain)}."
            )
        return f"{figures} on held-out events. {comparison}"

    def _figures(self) -> str:
        errors = {name: error.value for name, error in self.errors.items()}
        if self.expected_fit and self.intervals:
            errors = errors or self.expected_fit.errors
        if errors:
            return "errors of " + listing(
                (f"{number(e)} on {name}" for name, e in errors.items()), 10
            )
        return f"Z = {self.significance or number(in_sample_z(self)[0])}"

    def _comparison(self, x: str) -> str:
        if (gain := self.gain) is None:
            return "There is too little signal or simulation to compare with flat cuts."
        if self.mismodelled_gain:
            verb = "gain" if self.gains else "bring no measurable gain:"
            return (
                f"The features {verb} {percent(gain)} over the best cuts without them, and "
                f"{percent(self.mismodelled_gain)} if they are mismodelled."
            )
        is_flat = self.method in RIVALS
        these = "These cuts" if is_flat and any(gain) else f"Cuts that depend on {x}"
        usual = "the best flat cuts"
        if score := _usual_score(self):
            these = these if is_flat else "Categories from all outputs"
            usual = f"flat cuts on {score}"
        if gain == (0, 0) and not any(unwrap(c).grid.size > 1 for c in self.categorizers.values()):
            return "No other bins of the score that were tried achieve clearly more."
        if gain == (0, 0) and is_flat and self.candidates.keys() <= RIVALS.keys():
            return f"These are flat cuts. Cuts that depend on {x} were not tried."
        if gain == (0, 0):
            return f"{these} bring no measurable gain, so these are flat."
        if self.gains:
            return f"{these} gain {percent(gain)} over {usual}."
        if gain.value < 0 and _is_clear(gain):
            return f"These cuts bring no gain: beside {usual}, {percent(gain)}."
        if self._advice()[0]:
            return f"In the fit as it is stated, they tie with {usual}: {percent(gain)}."
        usual = usual.removeprefix("the best ")
        return f"{these} bring no measurable gain over {usual}: {percent(gain)}."

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """With several strengths, the correlation of each pair in the expected fit."""
        return self.expected_fit.correlations if self.expected_fit else {}

    def _advice(self) -> tuple[bool, str]:
        """Returns whether to use these cuts and not the flat ones, and why."""
        if self.gain is None:
            return True, "nothing was found that they could be compared with"
        if self.mismodelled_gain:
            return self.gains, f"the features bring {'a' if self.gains else 'no measurable'} gain"
        if self.gain == (0, 0):
            return True, "they are the best flat cuts"
        if self.gain.value < 0 and _is_clear(self.gain):
            return False, "they achieve more"
        gains = {name: fit.gain for name, fit in self.sceptical_fits.items() if fit.gain}
        clear = {name: gain for name, gain in gains.items() if _is_clear(gain) and self.independent}
        for name, gain in sorted(clear.items(), key=lambda item: item[1]):
            if -gain.value > max(self.gain.value, 0):
                return False, f"with {name}, the others lose more than they gain in the stated fit"
        if self.gains:
            return True, "they beat the best flat ones"
        for name, gain in clear.items():
            if gain.value > max(-self.gain.value, 0):
                return True, f"they beat the best flat ones with {name}"
        these, flat = (
            max(s.distance - s.noise for evaluation in regions for s in evaluation.sculpting)
            for regions in _evaluations(self)
        )
        if flat > max(these, 0) + 0.01:
            return True, "they tie with flat ones, and change the shape of the background less"
        return False, "they do as well, and are simpler"

    @property
    def recommended(self) -> Categorizer:
        """The one to use: `categorizer`, or `flat_categorizer` if nothing speaks for more."""
        return next(iter(self.recommended_categorizers.values()))

    @property
    def recommended_categorizers(self) -> Categorizers:
        """The same for all signal regions."""
        if self._advice()[0] or self.flat_categorizers is None:
            return self.categorizers
        return self.flat_categorizers

    @property
    def recommendation(self) -> str:
        """Which cuts to use and why, in a sentence."""
        these, why = self._advice()
        if these:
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
        is_plain = self.hypothesis is None and self.signal_strength == 1
        signal = (
            "" if is_plain else f", for {signal_in_words(self.hypothesis, self.signal_strength)}"
        )
        return f"{counts} categories, {self._figures()} {held_out}{signal}"

    def _summary(self) -> Summary:
        lines = [self.verdict, *self._about_the_limit()]
        lines += describe_intervals(self.intervals)[:_SHOWN]
        edges = [
            unwrap(cuts).stored.edges_in_words for cuts in self.recommended_categorizers.values()
        ]
        lines += edges[0] if len(edges) == 1 else []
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
        record = figures_of(self)
        lines = [self.verdict, self.recommendation]
        if self.recommended is self.categorizer:
            lines.append(self.reason)
        lines += self._about_the_limit() + describe_correlations(self.correlations)
        lines += about_movement(record) + about_features(record)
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
        tables = filter(None, (table_of_hypotheses(record), table_of_sceptical_fits(record)))
        more = [*tables, Summary("In words", (), (), lines)]
        return replace(table_of_gains(record, self.categorizer.categories), more=more)


def _evaluations(result: TrainingResult) -> tuple[list[Evaluation], list[Evaluation]]:
    """Returns the cells of each region under its cuts, and under the best flat ones."""
    regions = result.regions.values()
    return [r.in_sample for r in regions], [r.flat_in_sample for r in regions if r.flat_in_sample]


def _without_systematics(regions: list[Evaluation]) -> float:
    return float(np.linalg.norm([region.significance() for region in regions]))


def in_sample_z(result: TrainingResult) -> tuple[float, float | None]:
    """Returns Z of its cuts and of the best flat ones, with the model's systematics if any."""
    if result.expected_fit and result.flat_expected_fit:
        return result.expected_fit.significance, result.flat_expected_fit.significance
    these, flat = _evaluations(result)
    return _without_systematics(these), _without_systematics(flat) if flat else None


def _usual_score(result: TrainingResult) -> str:
    """Returns what the flat cuts are on, in the regions that have several outputs."""
    flat = (result.flat_categorizers or {}).values()
    combinations = (unwrap(categorizer).stored.combination for categorizer in flat)
    return " or ".join(dict.fromkeys(c.usual_name for c in combinations if c and c.usual_name))


def _as_list(estimate: Estimate | None) -> list[float] | None:
    return list(estimate) if estimate and np.isfinite(estimate).all() else None


def _in_sample_limit(result: TrainingResult, fit: ExpectedFit | list[Evaluation]) -> float | None:
    """Returns the limit on μ, if there is one."""
    limit = fit.limit if isinstance(fit, ExpectedFit) else np.inf
    if isinstance(fit, list) and fit:
        with suppress(InputError):
            limit = factor_needed("limit", all_cells(map(unwrap, fit)))
    return limit * result.signal_strength if limit < np.inf else None


def figures_of(result: TrainingResult) -> dict[str, Any]:
    """Returns a result as plain values. Categorizers store these keys, so none may change."""
    cells, flat_cells = _evaluations(result)
    figures: dict[str, Any] = {
        "in_sample_limit": _in_sample_limit(result, result.expected_fit or cells),
        "flat_in_sample_limit": _in_sample_limit(result, result.flat_expected_fit or flat_cells),
        "baseline": f"flat cuts on {score}" if (score := _usual_score(result)) else FLAT_CUTS,
        "chosen": result.method,
        "solved_signal_strength": result.signal_strength,
        "in_sample_significance": in_sample_z(result)[0],
        "flat_in_sample_significance": in_sample_z(result)[1],
        "history": [list(step) for step in result.history],
    }
    if result.intervals:
        figures["in_sample_limit"] = figures["flat_in_sample_limit"] = None
    elif result.expected_fit is not None and not result.expected_fit.background_fits:
        figures["in_sample_limit_without_systematics"] = _in_sample_limit(result, cells)
        figures["in_sample_significance_without_systematics"] = _without_systematics(cells)
    for name in ("reason", "verdict", "recommendation", "stopped", "notes", "warnings"):
        figures[name] = getattr(result, name)
    for name in ("hypothesis", "independent", "best_rival", "movement", "flat_movement"):
        figures[name] = getattr(result, name)
    for name in (
        "significance",
        "flat_significance",
        "significance_without_systematics",
        "limit",
        "gain",
        "quantile_significance",
        "gain_over_quantiles",
        "gain_over_score_alone",
    ):
        figures[name] = _as_list(getattr(result, name))
    these, why = result._advice()  # noqa: SLF001
    figures["advice"] = f"Use the {'learned' if these else 'flat'} cuts: {why}."
    if result.mismodelled_gain:
        figures["baseline"] = "the best cuts without the features"
        figures["advice"] = f"Use the {'learned' if these else 'plain'} score: {why}."
    if result.feature_shares:
        figures |= {
            "feature_shares": result.feature_shares,
            "mismodelling_cost": result.mismodelling_cost,
            "mismodelled_gain": _as_list(result.mismodelled_gain),
        }
    figures["rivals"] = {
        name: [_as_list(z), _as_list(result.gains_over_rivals[name])]
        for name, z in result.rivals.items()
    }
    figures["remarks"] = [vars(Note.of(note)) for note in (*result.notes, *result.warnings)]
    for name in ("errors", "flat_errors", "quantile_errors", "finest_errors"):
        figures[name] = {k: list(e) for k, e in getattr(result, name).items() if e.value < np.inf}
    if result.intervals and result.expected_fit and result.flat_expected_fit:
        figures["in_sample_errors"] = result.expected_fit.errors
        figures["flat_in_sample_errors"] = result.flat_expected_fit.errors
        # JSON has no infinity, so an open end is stored as None.
        figures["intervals"] = {
            name: [
                nominal,
                *([end if abs(end) < np.inf else None for end in pair] for pair in ends),
            ]
            for name, (nominal, *ends) in result.intervals.items()
        }
    figures["sceptical_fits"] = {
        name: {key: _as_list(estimate) for key, estimate in fit._asdict().items()}
        for name, fit in result.sceptical_fits.items()
    }
    if len(result.regions) > 1:
        figures["regions"] = {
            name: {
                "categories": result.categorizers[name].categories,
                "share": _as_list(region.share),
            }
            for name, region in result.regions.items()
        }
    figures["hypotheses"] = {
        name: {
            "significance": list(h.significance or (h.expected_fit.significance, 0.0)),
            "limit_band": list(h.limit_band) if np.isfinite(h.limit_band).all() else None,
            **{key: _as_list(getattr(h, key)) for key in ("limit", "flat_limit", "loss", "gain")},
        }
        for name, h in result.hypotheses.items()
    }
    return figures


def recorded(categorizer: Categorizer, record: dict[str, Any]) -> Categorizer:
    """Returns the same cuts with this record of their training."""
    stored = unwrap(categorizer).stored.model_copy(update={"training": record})
    return wrap(Categorizer, Thresholds(stored))


def with_record(result: TrainingResult, options: dict[str, dict[str, Any]]) -> TrainingResult:
    """Returns the result with its figures, and each region's options, written into its cuts."""

    figures = figures_of(result)
    of_flat = {
        "method": "flat",
        "chosen": "flat",
        "verdict": "These are the best flat cuts.",
        "hypothesis": result.hypothesis,
        "solved_signal_strength": result.signal_strength,
        "significance": figures["flat_significance"],
        "in_sample_significance": figures["flat_in_sample_significance"],
    }
    trained = {}
    flat = {}
    for name, categorizer in result.categorizers.items():
        in_words = None
        if result.flat_categorizers:
            in_words = flat_cuts_in_words(unwrap(result.flat_categorizers[name]))
        learned = figures | {"flat_cuts": in_words}
        trained[name] = recorded(categorizer, dict(categorizer.training) | options[name] | learned)
        if result.flat_categorizers:
            record = options[name] | of_flat | {"learned": learned}
            cuts = result.flat_categorizers[name]
            flat[name] = recorded(cuts, dict(cuts.training) | record)
    flat_categorizers = Categorizers(flat) if flat else None
    return replace(result, categorizers=Categorizers(trained), flat_categorizers=flat_categorizers)
