"""What a training gives, and what it says about itself."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .arrays import Array
from .categorizer import Categorizer
from .evaluation import Evaluation
from .grid import Grid
from .held_out import Estimate
from .objective import Limits
from .stopping import Step
from .summary import Summarised, Summary
from .table import BACKGROUND, BACKGROUND_VARIANCE

_SIGMAS_TO_CLAIM, _LEAST_CLAIM = 2.0, 0.002


@dataclass(frozen=True, repr=False, kw_only=True)
class TrainingResult(Summarised):
    """A categorizer and the evidence for it. Every Z counts the background's MC statistics."""

    categorizer: Categorizer
    #: What was used, and why.
    method: str
    reason: str
    signal_strength: float
    #: On the sums that it was trained on, so optimistic.
    in_sample: Evaluation
    #: Z on held-out events; None without folds.
    significance: Estimate | None = None
    #: The same for the best flat cuts under the same limits.
    flat_significance: Estimate | None = None
    flat_in_sample: Evaluation | None = None
    #: The held-out Z over that of flat cuts, less one, with its paired uncertainty.
    gain: Estimate | None = None
    #: The share of Z that smooth or constant-efficiency cuts give up, beside the default.
    cost: Estimate | None = None
    #: The held-out objective of each candidate of "auto".
    candidates: dict[str, Estimate] = field(default_factory=dict)
    #: Of Lloyd's algorithm: the start and each step, and why it stopped.
    history: list[Step] = field(default_factory=list)
    stopped: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def gains(self) -> bool:
        """Whether it beats flat cuts by over two standard deviations, and enough to matter."""
        if self.gain is None or self.method == "flat":
            return False
        return self.gain.value > max(_SIGMAS_TO_CLAIM * self.gain.uncertainty, _LEAST_CLAIM)

    @property
    def verdict(self) -> str:
        return verdict(self.significance, self.gain, self.gains, self.in_sample.significance())

    def _summary(self) -> Summary:
        rows = [
            ["these cuts", str(self.significance or "-"), f"{self.in_sample.significance():.4g}"]
        ]
        if self.flat_in_sample is not None:
            flat = f"{self.flat_in_sample.significance():.4g}"
            rows.append(["best flat cuts", str(self.flat_significance or "-"), flat])
        sculpting = ", ".join(f"{s.distance:.3f} ({s.noise:.3f})" for s in self.in_sample.sculpting)
        return Summary(
            f"Expected significance with {self.categorizer.categories} categories",
            ["", "held out", "in sample"],
            rows,
            [
                self.verdict,
                self.reason,
                f"Background sculpting by category (and from noise alone): {sculpting}.",
                *self.notes,
                *(f"Warning: {text}" for text in self.warnings),
            ],
        )

    def _recorded(self, options: dict[str, Any]) -> Self:
        """With its options and findings written into the categorizer."""
        findings = {
            "chosen": self.method,
            "reason": self.reason,
            "verdict": self.verdict,
            "solved_signal_strength": self.signal_strength,
            "in_sample_significance": self.in_sample.significance(),
            "flat_in_sample_significance": self.flat_in_sample
            and self.flat_in_sample.significance(),
            "significance": self.significance and list(self.significance),
            "flat_significance": self.flat_significance and list(self.flat_significance),
            "gain": self.gain and list(self.gain),
            "history": [list(step) for step in self.history],
            "stopped": self.stopped,
            "notes": self.notes,
            "warnings": self.warnings,
        }
        cuts = self.categorizer._cuts.model_copy(update={"training": options | findings})
        return replace(self, categorizer=Categorizer._of(cuts))


def percent(share: Estimate) -> str:
    return f"({Estimate(100 * share.value, 100 * share.uncertainty)})%"


def verdict(z: Estimate | None, gain: Estimate | None, gains: bool, in_sample: float) -> str:
    if z is None:
        return f"Z = {in_sample:.4g} in sample, which is optimistic. No events were held out."
    start = f"Z = {z} on held-out events."
    if gain is None:
        return f"{start} There is too little signal or simulation to compare with flat cuts."
    if gain == (0, 0):
        return f"{start} Cuts that depend on x bring no measurable gain, so these are flat."
    if gains:
        return f"{start} Cuts that depend on x gain {percent(gain)} over the best flat cuts."
    if gain.value < -max(_SIGMAS_TO_CLAIM * gain.uncertainty, _LEAST_CLAIM):
        return f"{start} These cuts bring no gain: beside the best flat cuts, {percent(gain)}."
    return (
        f"{start} Cuts that depend on x bring no measurable gain over flat cuts: {percent(gain)}."
    )


def about_cells(
    evaluation: Evaluation, wanted: Array | int, limits: Limits, grid: Grid
) -> tuple[list[str], list[str]]:
    """Notes on the bins that could not have all their categories, and warnings."""
    sums, inclusive = evaluation._cells, evaluation._inclusive
    filled = (sums[BACKGROUND_VARIANCE] > 0).sum(axis=1)
    broken = limits.broken(sums).any(axis=1)
    occupied = inclusive[2:4].any(axis=0)
    rejected = occupied & ~sums[2:4].any(axis=(0, 2))
    notes, warnings = [], []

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
    if (few := int(((sums[BACKGROUND] > 0) & (sums[BACKGROUND] < 1)).sum())) > 0:
        notes.append(
            f"{few} cell(s) expect under one background event, where the asymptotic Z is only a "
            "guide. min_background sets a floor."
        )
    if (below := rejected & ~limits.broken(inclusive)).any():
        notes.append(f"In these bins, all events are rejected: {name(below)}.")
    if (rejected := rejected & ~below).any():
        warnings.append(
            f"No cell of these bins can keep the limits, so all their events are rejected: "
            f"{name(rejected)}. Widen them, or loosen the limits."
        )
    if broken.any():
        warnings.append(
            f"These bins break the limits even so, since their events cannot be merged further or "
            f"rejected: {name(broken)}. Widen them, loosen the limits, or pass reject=True."
        )
    return notes, warnings
