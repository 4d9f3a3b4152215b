"""One training, repeated without each fold so that it can be judged on that fold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, divide
from .categorizer import Categorizer, Cuts
from .distances import asimov_q0
from .errors import InputError
from .estimates import Estimates, LeftOut
from .grid import Grid
from .held_out import Judge, Score
from .kernel import Smoother, cross_validated, kernel_lloyd
from .ladder import CALIBRATED, FREE, Choice, Ladder
from .lloyd import lloyd
from .objective import Problem
from .partition import exact
from .placement import keep_limits, place
from .repair import borrow
from .settings import Settings
from .shared_cuts import constant_efficiency, flat
from .splitting import Split
from .stopping import Run
from .table import Table, above, cells


@dataclass
class Trained:
    cuts: Cuts
    run: Run | None
    bandwidths: list[float] | None


class Material:
    """The sums in the forms that trainers need, shared among them."""

    def __init__(self, table: Table, training_ratio: float | None, split: Split | None) -> None:
        self.table, self.split, self._ratio = table, split, training_ratio
        self.by_bin = Estimates(split.restrict(table) if split else table, training_ratio)
        #: For the flat cuts that a split is compared with.
        self.whole = Estimates(table, training_ratio) if split else self.by_bin

    @cached_property
    def by_row(self) -> Estimates:
        return Estimates(self.table, self._ratio, by_row=True)

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.table.folds, self.table.grid)


class Trainer:
    def __init__(self, material: Material, settings: Settings, categories: int) -> None:
        self.material, self.settings, self.categories = material, settings, categories
        self._table = material.table
        self._purity = settings.purity or ("calibrated" if settings.lloyd.kernel else "labels")
        self._ladder = Ladder(material.by_bin, settings, categories)
        self._folds = range(len(self._table.folds)) if len(self._table.folds) > 1 else range(0)
        self._trained: dict[tuple[str, LeftOut], Trained] = {}

    def _stored(self, cuts: Array, grid: Grid, reject: bool, smooth: bool = False) -> Cuts:
        thresholds = self._table.to_thresholds(cuts, reject).tolist()
        return Cuts(grid=grid, reject=reject, smooth=smooth, thresholds=thresholds)

    def _given_start(self, table: Table, categories: int) -> Array | None:
        start = self.settings.lloyd.start
        if isinstance(start, str):
            return None
        if not isinstance(start, Categorizer):
            start = Categorizer(None, start, reject=self.settings.reject)
        if (start.categories, start.reject) != (categories, self.settings.reject):
            raise InputError(
                f"start has {start.categories} categories and reject={start.reject}, but "
                f"{categories} and reject={self.settings.reject} are asked for. Make them agree."
            )
        return place(start, table).mean(axis=1)

    def _with_kernel(self, problem: Problem, left_out: LeftOut) -> tuple[Array, Run, Smoother]:
        options, rows, bin_of_row = (
            self.settings.lloyd,
            self.material.by_row,
            self._table.grid.bin_of_row,
        )
        assert options.kernel is not None
        if isinstance(options.bandwidth, str):
            steps = self._ladder.cuts(FREE if self.settings.purity else CALIBRATED, left_out)
            pilot = self._stored(steps, self._table.grid.divided(1), problem.reject, smooth=True)
            placed = place(Categorizer._of(pilot), rows.table)
            kept = np.delete(rows.table.folds, left_out, axis=0)
            by_fold = np.array([cells(above(fold[:2]), placed).mean(axis=2) for fold in kept])
            smoother = cross_validated(rows.table.grid, options.kernel, by_fold)
        else:
            smoother = Smoother(rows.table.grid, options.kernel, options.bandwidth)
        raw, guide = rows.raw(left_out), rows.guide(self._purity, left_out)
        by_row = replace(problem, counts=problem.counts[bin_of_row], raw=raw, guide=guide)
        log_ratio = rows.log_ratio(self._purity, left_out)
        log_ratio = divide(*smoother(np.stack([log_ratio, np.ones_like(log_ratio)])))
        start = self._given_start(rows.table, problem.categories)
        return *kernel_lloyd(by_row, options, start, smoother, log_ratio), smoother

    def _train(self, method: str, left_out: LeftOut) -> Trained:
        if (method, left_out) not in self._trained:
            self._trained[method, left_out] = self._solve(method, left_out)
        return self._trained[method, left_out]

    def _solve(self, method: str, left_out: LeftOut) -> Trained:
        settings, grid = self.settings, self._table.grid.divided(1)
        problem = self._ladder.problem(self._purity, left_out)
        run, bandwidths = None, None
        if settings.method == "auto":
            cuts = self._ladder.cuts(method, left_out)
        elif settings.lloyd.kernel is not None:
            cuts, run, smoother = self._with_kernel(problem, left_out)
            grid, bandwidths = self._table.grid, smoother.bandwidths
        elif method == "lloyd":
            start = self._given_start(self.material.by_bin.table, problem.categories)
            cuts, run = lloyd(problem, settings.lloyd, start)
            cuts = borrow(problem, cuts, grid.shape)
        elif method == "exact":
            cuts = borrow(problem, exact(problem), grid.shape)
        else:
            cuts = (flat if method == "flat" else constant_efficiency)(problem)
        stored = self._stored(cuts, grid, settings.reject, settings.smooth)
        if settings.smooth and stored.thresholds:
            stored = keep_limits(stored, self._table, self._table.without(left_out), problem)
        if split := self.material.split:
            stored = split.join(stored, left_out[0] if left_out else None)
        return Trained(stored, run, bandwidths)

    def _choose(self, left_out: LeftOut) -> Choice:
        if self.settings.method == "auto":
            return self._ladder.choose(left_out)
        return Choice(self.settings.method, f"Method {self.settings.method}, as asked", {})

    @cached_property
    def choice(self) -> Choice:
        return self._choose(())

    @property
    def final(self) -> Trained:
        return self._train(self.choice.method, ())

    def without_each_fold(self, method: str) -> list[Cuts]:
        return [self._train(method, (fold,)).cuts for fold in self._folds]

    def flat_baseline(self, left_out: LeftOut) -> Cuts:
        ladder, reject = self._ladder, self.settings.reject
        if split := self.material.split:
            reject, others = split.frozen.reject, split.frozen.categories - 1
            regional = np.where(self.settings.regional > 0, self.settings.regional + others, 0)
            settings = replace(self.settings, reject=reject, regional=regional)
            ladder = Ladder(self.material.whole, settings, self.categories + others)
        return self._stored(ladder.baseline(left_out), self._table.grid.divided(1), reject)

    def _z_squared(self, by_fold: list[Cuts]) -> Score:
        placed = {f: place(Categorizer._of(cuts), self._table) for f, cuts in enumerate(by_fold)}
        return self.material.judge.score(asimov_q0, placed)

    @cached_property
    def held_out(self) -> Score:
        """Z². Each fold judges the candidate chosen without it, so choosing gains nothing."""
        methods = [self._choose((fold,)).method for fold in self._folds]
        scores = {
            method: self._z_squared(self.without_each_fold(method)) for method in set(methods)
        }
        return Score.spliced([scores[method] for method in methods])

    @cached_property
    def held_out_flat(self) -> Score:
        return self._z_squared([self.flat_baseline((fold,)) for fold in self._folds])
