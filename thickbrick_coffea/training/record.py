"""The figures that a training leaves in its categorizers, from which all tables are made.

The fields' names are the keys under `training` in a stored categorizer, so none may change. Records
of earlier releases lack some, and cuts that were written down lack all: hence the defaults.
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict

from .._util.estimate import Estimate
from .._util.notes import Note
from .._util.public import unwrap
from ..categorizer.categorizer import Categorizer
from ..fit.hypotheses import signal_in_words
from ..fit.intervals import Intervals

FLAT_CUTS = "best flat cuts"


def if_finite(numbers: Any) -> Any:
    """Returns None in place of numbers that JSON cannot hold."""
    return numbers if numbers is not None and np.isfinite(numbers).all() else None


Figure = Annotated[Estimate | None, BeforeValidator(if_finite)]
Errors = Annotated[
    dict[str, Estimate],
    BeforeValidator(lambda errors: {name: e for name, e in errors.items() if if_finite(e)}),
]
#: An open end is None.
Ends = tuple[float | None, float | None]


class _Fields(BaseModel):
    model_config = ConfigDict(frozen=True, from_attributes=True)


class HypothesisRecord(_Fields):
    """As in `HypothesisResult`. Without folds, the significance is in sample."""

    significance: Estimate
    limit_band: Annotated[tuple[float, ...] | None, BeforeValidator(if_finite)]
    limit: Figure = None
    flat_limit: Figure = None
    loss: Figure = None
    gain: Figure = None


class RobustnessRecord(_Fields):
    """As in `ScepticalFit`."""

    significance: Figure = None
    flat_significance: Figure = None
    gain: Figure = None
    error: Figure = None
    flat_error: Figure = None


class RegionRecord(_Fields):
    categories: int
    share: Figure


class SharedFigures(_Fields):
    """Those that are attributes of a `TrainingResult`, which describes them."""

    reason: str = ""
    verdict: str = ""
    recommendation: str = ""
    stopped: str = ""
    notes: list[str] = []
    warnings: list[str] = []
    history: list[tuple[float, float]] = []
    hypothesis: str | None = None
    independent: bool = True
    best_rival: str | None = None
    movement: float | None = None
    flat_movement: float | None = None
    significance: Figure = None
    flat_significance: Figure = None
    quantile_significance: Figure = None
    significance_without_systematics: Figure = None
    limit: Figure = None
    gain: Figure = None
    gain_over_quantiles: Figure = None
    gain_over_score_alone: Figure = None
    mismodelled_gain: Figure = None
    mismodelling_cost: float | None = None
    feature_shares: dict[str, float] = {}
    errors: Errors = {}
    flat_errors: Errors = {}
    quantile_errors: Errors = {}
    finest_errors: Errors = {}
    sceptical_fits: dict[str, RobustnessRecord] = {}


class Record(SharedFigures):
    """All figures of a training. Its options are stored beside them."""

    chosen: str = ""
    solved_signal_strength: float = 1.0
    #: The recommendation, as the report words it.
    advice: str = ""
    #: What the rivals are, and where each category of the best one begins, in words.
    baseline: str = FLAT_CUTS
    flat_cuts: list[str] | None = None
    #: The significance of each, and the gain over it.
    rivals: dict[str, tuple[Figure, Figure]] = {}
    #: The fields of each `Note` among the notes and the warnings.
    remarks: list[dict[str, Any]] = []
    in_sample_significance: float | None = None
    flat_in_sample_significance: float | None = None
    in_sample_significance_without_systematics: float | None = None
    in_sample_limit: float | None = None
    flat_in_sample_limit: float | None = None
    in_sample_limit_without_systematics: float | None = None
    in_sample_errors: dict[str, float] = {}
    flat_in_sample_errors: dict[str, float] = {}
    #: The nominal value, and the ends at 68% and at 95%.
    intervals: dict[str, tuple[float, Ends, Ends]] = {}
    regions: dict[str, RegionRecord] = {}
    hypotheses: dict[str, HypothesisRecord] = {}
    #: In the record of the best flat cuts: that of the learned ones, which has the figures of both.
    learned: Record | None = None

    @classmethod
    def of(cls, categorizer: Categorizer) -> Record:
        return cls.model_validate(unwrap(categorizer).stored.training)

    @property
    def whole(self) -> Record:
        """The one with the figures of the learned cuts and of their rivals."""
        return self.learned or self

    @property
    def its_hypothesis(self) -> str | None:
        """The one that the figures are for. Earlier releases did not store its name."""
        losses = {name: h.loss.value if h.loss else 0 for name, h in self.hypotheses.items()}
        return self.hypothesis or max(losses, key=losses.__getitem__, default=None)

    @property
    def signal(self) -> str:
        """What the figures are for, in words."""
        return signal_in_words(self.its_hypothesis, self.solved_signal_strength)

    @property
    def open_intervals(self) -> dict[str, Intervals]:
        """The `intervals`, with infinity at an open end."""
        return {
            name: Intervals(
                nominal,
                *((-np.inf if a is None else a, np.inf if b is None else b) for a, b in ends),
            )
            for name, (nominal, *ends) in self.intervals.items()
        }

    def as_notes(self, texts: list[str]) -> list[Note]:
        """Returns its notes or its warnings. Earlier releases stored only their texts."""
        known = {str(note): note for note in (Note(**fields) for fields in self.remarks)}
        return [known.get(text) or Note(text) for text in texts]
