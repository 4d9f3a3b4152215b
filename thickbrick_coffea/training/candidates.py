"""Trains a family of cuts in all regions, on all folds and without each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

from .._util.arrays import Array
from .._util.errors import listing
from .._util.logs import Progress
from ..histograms.dense import LeftOut
from .cross_validation import CrossValidation
from .held_out import HeldOut
from .objectives.figures import Measure
from .options import FLAT_FAMILIES, RULES, TRANSFO_D, Options
from .problem.problem import Cuts, Problem
from .problem.slices import rows_of_cuts
from .strategies import strategy_for
from .task import RegionSums, Task, Trained

#: So many regions are trained in turn, or each once if there are more.
_TURNS, _POLISHING_TURNS = 4, 9


class Size(NamedTuple):
    """How finely the regions are divided."""

    categories: tuple[int, ...]
    #: What a bin of x must add, as `ChosenBins` defines it. None keeps the bins of the axes.
    price: float | None = None


class Trainer:
    """A problem with the options of each region. It makes each candidate once."""

    def __init__(self, problem: Problem, by_region: Sequence[Options], progress: Progress) -> None:
        self.problem = problem
        self.by_region = tuple(by_region)
        self.progress = progress
        self.places = list(zip(problem.analysis.regions, by_region, strict=True))
        self.sums = cache(self._sums)
        self.candidate = cache(lambda family, size: Candidate(self, family, size))

    def _sums(self, left_out: LeftOut) -> list[RegionSums]:
        return [RegionSums(self.problem, *place, left_out) for place in self.places]

    def with_options(self, **changes: Any) -> Trainer:
        """Returns the same problem with other options in all regions."""
        by_region = [replace(options, **changes) for options in self.by_region]
        return Trainer(self.problem, by_region, self.progress)

    @property
    def families(self) -> list[str]:
        """Those of any region, from the simplest to the most flexible."""
        of_regions = [
            options.families(self.problem.analysis, region) for region, options in self.places
        ]
        return list(
            dict.fromkeys(name for names in sorted(of_regions, key=len)[::-1] for name in names)
        )


class Candidate:
    """One family of cuts at one size. It is trained on demand."""

    def __init__(self, trainer: Trainer, family: str, size: Size) -> None:
        self.trainer = trainer
        self.problem = trainer.problem
        self.family = family
        self.size = size
        self.is_flat = family in FLAT_FAMILIES
        self.trained = cache(self._trained)
        self.validation = cache(self._validation)

    def _task(self, sums: RegionSums, categories: int) -> Task:
        has_x = sums.region.grid.smooth_axis is not None and not self.problem.analysis.has_function
        return Task(sums, categories, self.size.price if has_x else None)

    def _trained(self, left_out: LeftOut) -> list[Trained]:
        """Trains each region in turn, with the latest cuts of all the others in its fit."""
        trainer, problem = self.trainer, self.problem
        folds = f"without fold {left_out[0] + 1}" if left_out else "on all folds"
        trainer.progress(f"Training {listing(self.size.categories)} categories {folds}")
        tasks = list(map(self._task, trainer.sums(left_out), self.size.categories))
        strategies = [
            strategy_for(self.family, problem, task.sums.region, task.options, task.categories)
            for task in tasks
        ]
        coupled = [options.couples_regions(problem.analysis, r) for r, options in trainer.places]
        # A rule's cuts need no other region, but the bins for them do.
        is_rule = self.family in RULES
        is_coupled = (
            len(tasks) > 1 and any(coupled) and not (is_rule and self.size.price in (None, 1))
        )

        polishes = tasks[0].options.avoids_noise(problem.analysis)

        def rows_of(place: int, trained: Trained) -> Array:
            return rows_of_cuts(problem, tasks[place].sums.region, trained.cuts, left_out, polishes)

        rows = {}
        if is_coupled:
            first = trainer.candidate(TRANSFO_D, Size(self.size.categories)).trained(left_out)
            rows = {place: rows_of(place, start) for place, start in enumerate(first)}
        # Among few regions, each one's cuts matter much to the others, so they take more turns.
        turns = _POLISHING_TURNS if polishes else _TURNS
        rounds = max(turns // len(tasks), 1) if is_coupled and not is_rule else 1
        trained = {}
        for place in list(range(len(tasks))) * rounds:
            others = [
                of_other for other, of_other in rows.items() if other != place and coupled[place]
            ]
            like = self.cuts()[place] if left_out else None
            trained[place] = strategies[place](replace(tasks[place], others=others, like=like))
            if is_coupled:
                rows[place] = rows_of(place, trained[place])
        return list(trained.values())

    def cuts(self, left_out: LeftOut = ()) -> Cuts:
        """Returns its cuts, as trained without some folds."""
        return tuple(region.cuts for region in self.trained(left_out))

    @property
    def by_fold(self) -> list[Cuts]:
        """Its cuts, as trained without each fold in turn."""
        return [self.cuts((fold,)) for fold in self.problem.analysis.folds]

    def _validation(self, problem: Problem) -> CrossValidation:
        return CrossValidation(problem, self.cuts)

    def held_out(self, measure: Measure, problem: Problem | None = None) -> HeldOut:
        """Returns what it achieves for a problem: by default, the sum over its hypotheses."""
        singles = [problem] if problem else self.problem.hypotheses()
        return reduce(add, (self.validation(single).figure(measure) for single in singles))

    def forget(self) -> None:
        """Frees the memory of the searches and the figures."""
        self.trainer.sums.cache_clear()
        self.validation.cache_clear()

    def expected(self, measure: Measure) -> float:
        """Returns a figure on the smoothed yields of all folds, which needs none to be held out."""
        return sum(self.validation(p).expected(measure) for p in self.problem.hypotheses())
