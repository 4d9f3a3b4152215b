"""A training with its options fixed, which can be run for any mixture and strength of signals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from .._util.logs import log
from .._util.public import unwrap, wrap
from ..fit.likelihood import Likelihood
from ..fit.model import FitModel
from ..histograms.score_sums import ScoreSums
from ..histograms.training_sums import TrainingSums
from .candidates import PROFILED
from .conclusion import conclude, fewest, in_sample_cells
from .evaluation import Evaluation
from .fit_findings import with_fit
from .model_inputs import ModelInputs, ModelSums
from .result import TrainingResult
from .settings import Settings
from .splitting import Split
from .strength import solve_strength
from .trainer import Trainer, TrainingInputs

_MOST_AUTOMATIC_CATEGORIES = 10
#: Factors by signal process. None takes all of them as they are.
Shares = Mapping[str, float] | None


@dataclass(frozen=True)
class Procedure:
    sums: TrainingSums
    settings: Settings
    categories: int | str
    training_ratio: float | None
    split: Split | None
    model: FitModel | None
    by_process: ModelSums | None
    #: Whether the aim is to exclude the signal, not to discover it.
    exclusion: bool

    def on(self, sums: ScoreSums, *, smoothable: bool = True) -> Procedure:
        """The same, on other sums."""
        by_process = ModelSums(sums, smoothable=smoothable) if self.model else None
        return replace(self, sums=wrap(TrainingSums, sums), by_process=by_process)

    def fit_at(self, strength: float, shares: Shares = None) -> ModelInputs | None:
        if self.model is None or self.by_process is None:
            return None
        return ModelInputs(self.by_process, unwrap(self.model), strength, self.exclusion, shares)

    def trainers_at(self, strength: float, shares: Shares = None) -> list[Trainer]:
        """One for each number of categories that may be chosen."""
        log.info("Training for %.4g times the signal, on %d folds", strength, self.sums.folds)
        fit = self.fit_at(strength, shares)
        dense = fit.dense if fit else unwrap(self.sums).dense.scaled(strength)
        inputs = TrainingInputs(
            dense, self.training_ratio, self.split, fit if fit and fit.matters else None
        )
        automatic = self.categories == "auto"
        counts = range(1, _MOST_AUTOMATIC_CATEGORIES + 1) if automatic else [self.categories]
        return [Trainer(inputs, self.settings, int(count)) for count in counts]

    def strength_for(self, wanted: float | str, shares: Shares = None) -> float:
        if not isinstance(wanted, str):
            return wanted

        def trained_at(strength: float) -> Evaluation | Likelihood:
            trainer = fewest(self.trainers_at(strength, shares))
            if (fit := trainer.inputs.model) is None:
                return in_sample_cells(trainer)
            # To choose among the candidates at every strength would take long, and change little.
            quick = self.settings.method == "auto" and PROFILED in trainer.candidates.names
            return fit.likelihood(
                (trainer.trained(PROFILED, ()) if quick else trainer.final).stored
            )

        return solve_strength(wanted, trained_at)

    def run(self, strength: float, shares: Shares = None) -> tuple[TrainingResult, list[Trainer]]:
        result = conclude(trainers := self.trainers_at(strength, shares), self.sums, strength)
        if fit := trainers[0].inputs.model or self.fit_at(strength, shares):
            result = with_fit(replace(result, model=self.model), trainers, fit)
        return result, trainers
