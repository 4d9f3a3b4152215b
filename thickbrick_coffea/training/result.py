"""What a training gives, and what it says about itself."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing
from .._util.estimate import Estimate
from .._util.public import unwrap, wrap
from .._util.summary import Summarised, Summary
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..fit.asimov import asimov_q0
from ..fit.expected import ExpectedFit, describe_correlations
from ..fit.model import FitModel
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, VARIANCES, YIELDS
from ..solvers.lloyd_runs import Step
from ..solvers.objective import CellRequirements
from .evaluation import Evaluation
from .sculpting import shape_distance
from .strength import factor_needed
from .tables import flat_cuts_in_words, naming_x, percent, table_of_figures

_SIGMAS_TO_CLAIM, _LEAST_CLAIM = 2.0, 0.002
_STRONG_SCULPTING = 0.2  # as a Jensen–Shannon distance


@dataclass(frozen=True, kw_only=True)
class HypothesisResult:
    """How one hypothesis fares with the cuts that all share. The estimates are held out."""

    #: Its fit on the sums that the cuts were trained on.
    expected_fit: ExpectedFit
    #: Z, for its signal as it is normalised.
    significance: Estimate | None = None
    #: The expected limit on its strength.
    limit: Estimate | None = None
    #: The share by which its limit is higher than with cuts that are trained for it alone.
    loss: Estimate | None = None
    #: The share by which its limit is higher with the best flat cuts than with these.
    gain: Estimate | None = None

    @property
    def limit_band(self) -> tuple[float, ...]:
        """The limit at −2σ, −1σ, its median, +1σ and +2σ."""
        fit = self.expected_fit
        scale = self.limit.value / fit.limit if self.limit and fit.limit < np.inf else 1.0
        return tuple(scale * one for one in fit.limit_band)


@dataclass(frozen=True, repr=False, kw_only=True)
class TrainingResult(Summarised):
    """A categorizer and the evidence for it. Every Z counts the background's MC statistics."""

    #: The trained cuts.
    categorizer: Categorizer
    #: The method, or the candidate of "auto", that gave them.
    method: str
    #: Why that one, in words.
    reason: str
    #: The factor on the signal to which all figures refer.
    signal_strength: float
    #: On the sums that it was trained on, so optimistic.
    in_sample: Evaluation
    #: Z on held-out events; None without folds.
    significance: Estimate | None = None
    #: The same for the best flat cuts under the same requirements.
    flat_significance: Estimate | None = None
    #: Like `in_sample`, for those flat cuts.
    flat_in_sample: Evaluation | None = None
    #: The held-out Z over that of flat cuts, less one, with its paired uncertainty.
    gain: Estimate | None = None
    #: The best flat cuts, which these are compared with.
    flat_categorizer: Categorizer | None = None
    #: The fit that it was trained for. With one, the held-out figures have its parameters profiled.
    model: FitModel | None = None
    #: That fit on the sums that it was trained on, with its limit, impacts and constraints.
    expected_fit: ExpectedFit | None = None
    #: The same for the best flat cuts.
    flat_expected_fit: ExpectedFit | None = None
    #: With a model: the held-out Z of this region if MC statistics were the only uncertainty.
    significance_without_systematics: Estimate | None = None
    #: With a model and `signal_strength="limit"`: the held-out expected limit on the strength.
    limit: Estimate | None = None
    #: With several hypotheses: the figures of each. `gain` is then their mean.
    hypotheses: dict[str, HypothesisResult] = field(default_factory=dict)
    #: With several strengths: the held-out error on each. `gain` is then that in their precision.
    errors: dict[str, Estimate] = field(default_factory=dict)
    #: The same for the best flat cuts.
    flat_errors: dict[str, Estimate] = field(default_factory=dict)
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
    def gains(self) -> bool:
        """Whether it beats flat cuts by over two standard deviations, and enough to matter."""
        if self.gain is None or self.method == "flat" or not self.independent:
            return False
        return self.gain.value > max(_SIGMAS_TO_CLAIM * self.gain.uncertainty, _LEAST_CLAIM)

    @property
    def verdict(self) -> str:
        """The significance and the comparison with flat cuts, in a sentence."""
        if self.significance and not self.independent:
            return f"Z = {self.significance}, which may be too high: the events were seen before."
        if self.significance is None:
            z = in_sample_z(self)[0]
            return f"Z = {z:.4g} in sample, which is optimistic. No events were held out."
        return f"{self._figures()} {naming_x(self._comparison(), self.categorizer)}"

    def _figures(self) -> str:
        if losses := {name: one.loss for name, one in self.hypotheses.items() if one.loss}:
            worst = max(losses, key=losses.__getitem__)
            return (
                f"These cuts serve {len(self.hypotheses)} hypotheses. Beside cuts of its own, "
                f"{worst} loses most: {percent(losses[worst])} on held-out events."
            )
        if self.errors:
            errors = listing((f"{e.value:.3g} on {name}" for name, e in self.errors.items()), 10)
            return f"The expected errors are {errors}, on held-out events."
        return f"Z = {self.significance} on held-out events."

    def _comparison(self) -> str:
        gain, these, usual = self.gain, "Cuts that depend on x", "the best flat cuts"
        if cuts_on_largest(self.flat_categorizer):
            these, usual = "Categories from all outputs", "flat cuts on the largest output"
        if gain is None:
            return "There is too little signal or simulation to compare with flat cuts."
        if gain == (0, 0):
            return f"{these} bring no measurable gain, so these are flat."
        if self.gains:
            return f"{these} gain {percent(gain)} over {usual}."
        if gain.value < -max(_SIGMAS_TO_CLAIM * gain.uncertainty, _LEAST_CLAIM):
            return f"These cuts bring no gain: beside {usual}, {percent(gain)}."
        usual = usual.removeprefix("the best ")
        return f"{these} bring no measurable gain over {usual}: {percent(gain)}."

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """With several strengths, the correlation of each pair in the expected fit."""
        return self.expected_fit.correlations if self.expected_fit else {}

    def _why_these(self) -> str | None:
        """None if the flat cuts are the better choice."""
        if self.flat_categorizer is None or self.flat_in_sample is None or self.gain is None:
            return "nothing was found that they could be compared with"
        if self.method == "flat" or self.gains:
            return "they are flat" if self.method == "flat" else "they beat the best flat ones"
        own, flat = (
            max(s.distance - s.noise for s in e.sculpting)
            for e in (self.in_sample, self.flat_in_sample)
        )
        if flat > max(own, 0) + 0.01:
            return "they change the shape of the background less than flat ones"
        return None

    @property
    def recommended(self) -> Categorizer:
        """The one to use: `categorizer`, or `flat_categorizer` if nothing speaks for more."""
        return self.categorizer if self._why_these() else self.flat_categorizer or self.categorizer

    @property
    def recommendation(self) -> str:
        """Which cuts to use and why, in a sentence."""
        if why := self._why_these():
            return f"Use these cuts: {why}."
        return (
            "Use the flat cuts: they do as well, and are simpler. They are the result's "
            'flat_categorizer, and what the method "flat" gives.'
        )

    def _headline(self) -> str:
        z = self.significance or f"{in_sample_z(self)[0]:.4g} in sample"
        return f"{self.categorizer.categories} categories, Z = {z}"

    def _summary(self) -> Summary:
        table = table_of_figures(_findings(self), self.categorizer.categories)
        sculpting = ", ".join(f"{s.distance:.3f} ({s.noise:.3f})" for s in self.in_sample.sculpting)
        return Summary(
            table.title,
            table.columns,
            table.rows,
            [
                self.verdict,
                self.recommendation,
                *[self.reason] * (self.recommended is self.categorizer),
                *[f"Expected limit at 95% on held-out events: {self.limit} times the signal."]
                * bool(self.limit and not self.hypotheses),
                *describe_correlations(self.correlations),
                f"Change of each category's background shape, from 0 to 1 (and what noise alone "
                f"gives): {sculpting}.",
                *self.notes,
                *(f"Warning: {text}" for text in self.warnings),
            ],
        )


def in_sample_z(result: TrainingResult) -> tuple[float, float | None]:
    """Of its cuts and of the best flat ones, with the model's systematics if there is one."""
    if result.expected_fit and result.flat_expected_fit:
        return result.expected_fit.significance, result.flat_expected_fit.significance
    flat = result.flat_in_sample
    return result.in_sample.significance(), flat.significance() if flat else None


def cuts_on_largest(categorizer: Categorizer | None) -> bool:
    combination = unwrap(categorizer).stored.combination if categorizer else None
    return combination is not None and combination.kind == "largest"


def _hypotheses_record(result: TrainingResult) -> dict[str, Any]:
    return {
        name: {
            "significance": list(one.significance or (one.expected_fit.significance, 0.0)),
            "limit_band": list(one.limit_band) if np.isfinite(one.limit_band).all() else None,
            **{
                key: (value := getattr(one, key)) and list(value)
                for key in ("limit", "loss", "gain")
            },
        }
        for name, one in result.hypotheses.items()
    }


def about_cells(
    evaluation: Evaluation, wanted: Array | int, requirements: CellRequirements, grid: Grid
) -> tuple[list[str], list[str]]:
    """Notes on the bins that could not have all their categories, and warnings."""
    sums, inclusive = unwrap(evaluation).cells, unwrap(evaluation).inclusive
    filled = (sums[BACKGROUND_VARIANCE] > 0).sum(axis=1)
    broken = requirements.broken(unwrap(evaluation).in_the_fit).any(axis=1)
    wanted = 0 if unwrap(evaluation).first is not None else wanted
    occupied = inclusive[VARIANCES].any(axis=0)
    rejected = occupied & ~sums[VARIANCES].any(axis=(0, 2))
    notes, warnings, fitted = [], [], unwrap(evaluation).in_the_fit[BACKGROUND]

    def name(bins: Any) -> str:
        return grid.describe(np.flatnonzero(bins), most=grid.size if grid.size <= 60 else 30)

    if (fewer := (filled < wanted) & occupied & ~broken & ~rejected).any():
        notes.append(
            f"These bins have too little background for all categories, so they use fewer, and "
            f"the others stay empty: {name(fewer)}."
        )
    if not occupied.all():
        notes.append(
            f"These bins hold no simulation, and follow other bins' cuts: {name(~occupied)}."
        )
    if (few := int(((fitted > 0) & (fitted < 1)).sum())) > 0:
        notes.append(
            f"{few} cell(s) expect under one background event, where the asymptotic Z is only a "
            "guide. min_background sets a floor."
        )
    if (below := rejected & ~requirements.broken(inclusive)).any():
        notes.append(f"In these bins, all events are rejected: {name(below)}.")
    if (rejected := rejected & ~below).any():
        warnings.append(
            f"No cell of these bins can meet the requirements, so all their events are rejected: "
            f"{name(rejected)}. Widen them, or loosen the requirements."
        )
    if broken.any():
        warnings.append(
            f"These bins fail the requirements even so, since their events cannot be merged "
            f"further or "
            f"rejected: {name(broken)}. Widen them, loosen the requirements, or pass reject=True."
        )
    return notes, warnings


def about_sculpting(evaluation: Evaluation) -> list[str]:
    """A warning if the cuts carve the most sensitive category's background into the signal's
    shape."""
    signal, inclusive = np.maximum(unwrap(evaluation).inclusive[YIELDS], 0)
    squared = asimov_q0(evaluation.signal, evaluation.background, evaluation.background_variance)
    distance, noise = evaluation.sculpting[c := int(squared.sum(axis=0).argmax())]
    before, after = (
        shape_distance(np.maximum(b, 0), signal) for b in (inclusive, evaluation.background[:, c])
    )
    if distance < max(5 * noise, _STRONG_SCULPTING) or after > before - _STRONG_SCULPTING / 2:
        return []
    return [
        f"The cuts sculpt the background of category {c}: its shape becomes "
        "much like the signal's. The fit then depends on the simulation having that shape right. "
        'To leave the shape as it is, train with method="constant_efficiency".'
    ]


def _limits(result: TrainingResult) -> dict[str, float | None]:
    """In sample, and for the signal as it is normalised."""

    def limit(fit: ExpectedFit | None, cells: Evaluation | None) -> float | None:
        try:
            found = fit.limit if fit else factor_needed("limit", cells) if cells else np.inf
        except InputError:
            return None
        return found * result.signal_strength if found < np.inf else None

    found = {
        "in_sample_limit": limit(result.expected_fit, result.in_sample),
        "flat_in_sample_limit": limit(result.flat_expected_fit, result.flat_in_sample),
    }
    if result.expected_fit is not None and not result.expected_fit.background_fits:
        found["in_sample_limit_without_systematics"] = limit(None, result.in_sample)
        found["in_sample_significance_without_systematics"] = result.in_sample.significance()
    return found


def _findings(result: TrainingResult) -> dict[str, Any]:
    flat = result.flat_categorizer
    return _limits(result) | {
        "baseline": "cuts on the largest output" if cuts_on_largest(flat) else "best flat cuts",
        "flat_cuts": flat_cuts_in_words(unwrap(flat)) if flat else None,
        "chosen": result.method,
        "reason": result.reason,
        "verdict": result.verdict,
        "recommendation": result.recommendation,
        "solved_signal_strength": result.signal_strength,
        "in_sample_significance": in_sample_z(result)[0],
        "flat_in_sample_significance": in_sample_z(result)[1],
        "significance_without_systematics": result.significance_without_systematics
        and list(result.significance_without_systematics),
        "limit": result.limit and list(result.limit),
        "significance": result.significance and list(result.significance),
        "flat_significance": result.flat_significance and list(result.flat_significance),
        "hypotheses": _hypotheses_record(result),
        "errors": {n: list(e) for n, e in result.errors.items() if e.value < np.inf},
        "flat_errors": {n: list(e) for n, e in result.flat_errors.items() if e.value < np.inf},
        "gain": result.gain and list(result.gain),
        "independent": result.independent,
        "history": [list(step) for step in result.history],
        "stopped": result.stopped,
        "notes": result.notes,
        "warnings": result.warnings,
    }


def with_record(result: TrainingResult, options: dict[str, Any]) -> TrainingResult:
    """With its options and findings written into the categorizer."""
    result = replace(result, reason=naming_x(result.reason, result.categorizer))
    findings = _findings(result)
    stored = unwrap(result.categorizer).stored.model_copy(update={"training": options | findings})
    result = replace(result, categorizer=wrap(Categorizer, Thresholds(stored)))
    if result.flat_categorizer is None:
        return result
    figures = {
        name: findings[f"flat_{name}"] for name in ("significance", "in_sample_significance")
    }
    own = {
        "method": "flat",
        "chosen": "flat",
        "verdict": "These are the best flat cuts.",
        **figures,
    }
    flat = unwrap(result.flat_categorizer).stored.model_copy(update={"training": options | own})
    return replace(result, flat_categorizer=wrap(Categorizer, Thresholds(flat)))
