"""One training, repeated without each fold so that it can be judged on that fold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.asimov import asimov_q0
from ..histograms.dense import YIELDS, DenseSums, LeftOut, cell_sums, sums_above
from ..solvers.exact import exact_cuts
from ..solvers.flat import constant_efficiency
from ..solvers.lloyd import lloyd
from ..solvers.lloyd_kernel import Smoother, cross_validated, kernel_lloyd
from ..solvers.lloyd_runs import LloydRun
from ..solvers.objective import Problem
from .candidates import CALIBRATED, EFFICIENCY, FLAT, FREE, Candidates, Choice
from .curve_candidates import CurveCandidates
from .held_out import FoldScorer, HeldOutFigure
from .model_candidates import ModelCandidates
from .model_inputs import ModelInputs
from .placement import keep_requirements, to_slice_positions
from .rebinned_candidates import RebinnedCandidates
from .settings import Settings
from .smoothed_yields import SmoothedYields
from .splitting import Split


@dataclass
class Trained:
    stored: StoredThresholds
    run: LloydRun | None
    bandwidths: list[float] | None


class TrainingInputs:
    """The sums in the forms that trainers need, shared among them."""

    def __init__(
        self,
        dense: DenseSums,
        training_ratio: float | None,
        split: Split | None,
        model: ModelInputs | None = None,
    ) -> None:
        #: None also if it has no parameters and no other regions.
        self.model = model
        self.dense, self.split, self._ratio = dense, split, training_ratio
        self.by_bin = SmoothedYields(split.restrict(dense) if split else dense, training_ratio)
        #: For the flat cuts that a split is compared with.
        self.whole = SmoothedYields(dense, training_ratio) if split else self.by_bin

    @cached_property
    def by_fine_bin(self) -> SmoothedYields:
        return SmoothedYields(self.dense, self._ratio, by_fine_bin=True)

    @cached_property
    def scorer(self) -> FoldScorer:
        return FoldScorer(self.dense.folds, self.dense.grid)


class Trainer:
    def __init__(self, inputs: TrainingInputs, settings: Settings, categories: int) -> None:
        self.inputs, self.settings, self.categories = inputs, settings, categories
        self._dense = inputs.dense
        self._purity = settings.purity or ("calibrated" if settings.lloyd.kernel else "labels")
        self.candidates = Candidates(inputs.by_bin, settings, categories)
        if inputs.model and inputs.model.model.background_function is not None:
            self.candidates = CurveCandidates(
                inputs.by_fine_bin, settings, categories, inputs.model
            )
        elif settings.rebin:
            self.candidates = RebinnedCandidates(inputs.by_bin, settings, categories, inputs.model)
        elif inputs.model and not inputs.split:
            self.candidates = ModelCandidates(inputs.by_bin, settings, categories, inputs.model)
        self._folds = range(len(self._dense.folds)) if len(self._dense.folds) > 1 else range(0)
        self._trained: dict[tuple[str, LeftOut], Trained] = {}

    def _stored(
        self, cuts: Array, grid: Grid, reject: bool, smooth: bool = False
    ) -> StoredThresholds:
        thresholds = self._dense.to_thresholds(cuts, reject).tolist()
        return StoredThresholds(grid=grid, reject=reject, smooth=smooth, thresholds=thresholds)

    def _given_start(self, dense: DenseSums, categories: int, left_out: LeftOut) -> Array | None:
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
        own = unwrap(start)
        if left_out and own.folds == len(dense.folds):
            own = own.without_fold(left_out[0])
        return to_slice_positions(own, dense).mean(axis=1)

    def _with_kernel(self, problem: Problem, left_out: LeftOut) -> tuple[Array, LloydRun, Smoother]:
        options, fine_bins = self.settings.lloyd, self.inputs.by_fine_bin
        parent_bins = self._dense.grid.parent_bins
        assert options.kernel is not None
        if isinstance(options.bandwidth, str):
            steps = self.candidates.cuts(FREE if self.settings.purity else CALIBRATED, left_out)
            pilot = self._stored(steps, self._dense.grid.divided(1), problem.reject, smooth=True)
            positions = to_slice_positions(Thresholds(pilot), fine_bins.dense)
            kept = np.delete(fine_bins.dense.folds, left_out, axis=0)
            by_fold = np.array(
                [cell_sums(sums_above(fold[YIELDS]), positions).mean(axis=2) for fold in kept]
            )
            smoother = cross_validated(fine_bins.dense.grid, options.kernel, by_fold)
        else:
            smoother = Smoother(fine_bins.dense.grid, options.kernel, options.bandwidth)
        raw, smoothed = fine_bins.raw(left_out), fine_bins.estimate(self._purity, left_out)
        by_fine_bin = replace(
            problem, counts=problem.counts[parent_bins], raw=raw, smoothed=smoothed
        )
        log_ratio = fine_bins.log_ratio(self._purity, left_out)
        log_ratio = divide(*smoother(np.stack([log_ratio, np.ones_like(log_ratio)])))
        start = self._given_start(fine_bins.dense, problem.categories, left_out)
        return *kernel_lloyd(by_fine_bin, options, start, smoother, log_ratio), smoother

    def trained(self, method: str, left_out: LeftOut) -> Trained:
        if (method, left_out) not in self._trained:
            self._trained[method, left_out] = self._solve(method, left_out)
        return self._trained[method, left_out]

    def _solve(self, method: str, left_out: LeftOut) -> Trained:
        settings, grid = self.settings, self._dense.grid.divided(1)
        problem = self.candidates.problem(self._purity, left_out)
        run, bandwidths = None, None
        if isinstance(self.candidates, CurveCandidates):
            return Trained(
                self.candidates.stored(self.candidates.cuts(method, left_out), left_out), None, None
            )
        if settings.method in ("auto", FLAT) or (settings.rebin and method == EFFICIENCY):
            cuts = self.candidates.cuts(method, left_out)
        elif settings.lloyd.kernel is not None:
            cuts, run, smoother = self._with_kernel(problem, left_out)
            grid, bandwidths = self._dense.grid, smoother.bandwidths
        elif method == "lloyd":
            start = self._given_start(self.inputs.by_bin.dense, problem.categories, left_out)
            runs = []

            def by_lloyd(own: Problem) -> Array:
                # With wider bins, a start is taken from about the same x.
                found, history = lloyd(
                    own,
                    settings.lloyd,
                    None
                    if start is None
                    else start[np.linspace(0, len(start) - 1, own.bins).astype(int)],
                )
                runs.append(history)
                return found

            cuts, run = self.candidates.on_which_bins(by_lloyd, problem, left_out), runs[0]
        elif method == "exact":
            cuts = self.candidates.on_which_bins(exact_cuts, problem, left_out)
        else:
            cuts = constant_efficiency(problem)
        stored = self._stored(cuts, grid, settings.reject, settings.smooth)
        if settings.rebin:
            stored = self.candidates.stored(cuts, left_out)
        if settings.smooth and stored.thresholds:
            stored = keep_requirements(stored, self._dense, self._dense.without(left_out), problem)
        if split := self.inputs.split:
            stored = split.join(stored, left_out[0] if left_out else None)
        return Trained(stored, run, bandwidths)

    def _choose(self, left_out: LeftOut) -> Choice:
        if self.settings.method == "auto":
            return self.candidates.choose(left_out)
        return Choice(self.settings.method, f"Method {self.settings.method}, as asked", {})

    @cached_property
    def choice(self) -> Choice:
        return self._choose(())

    @property
    def final(self) -> Trained:
        return self.trained(self.choice.method, ())

    def without_each_fold(self, method: str) -> list[StoredThresholds]:
        return [self.trained(method, (fold,)).stored for fold in self._folds]

    def flat_baseline(self, left_out: LeftOut) -> StoredThresholds:
        candidates = self.candidates
        if split := self.inputs.split:
            reject, others = split.frozen.reject, split.frozen.categories - 1
            regional = np.where(self.settings.regional > 0, self.settings.regional + others, 0)
            settings = replace(self.settings, reject=reject, regional=regional)
            candidates = Candidates(self.inputs.whole, settings, self.categories + others)
        return candidates.stored(candidates.baseline(left_out), left_out)

    def figure(self, by_fold: list[StoredThresholds]) -> HeldOutFigure:
        if self.inputs.model:
            return self.inputs.model.held_out(by_fold, self.inputs.model.several or "discovery")
        return self.without_systematics(by_fold)

    def without_systematics(self, by_fold: list[StoredThresholds]) -> HeldOutFigure:
        positions = {
            f: to_slice_positions(Thresholds(one), self._dense) for f, one in enumerate(by_fold)
        }
        return self.inputs.scorer.in_own_bins(
            asimov_q0, positions, [one.bin_edges for one in by_fold]
        )

    @cached_property
    def methods_by_fold(self) -> list[str]:
        """A fold judges the candidate chosen without it, or the choice would favour its noise."""
        if self.choice.is_harmless:
            return [self.choice.method for _ in self._folds]
        return [self._choose((fold,)).method for fold in self._folds]

    def judged(self, figure: Callable[[list[StoredThresholds]], HeldOutFigure]) -> HeldOutFigure:
        methods = self.methods_by_fold
        scores = {method: figure(self.without_each_fold(method)) for method in set(methods)}
        return HeldOutFigure.spliced([scores[method] for method in methods])

    @cached_property
    def held_out(self) -> HeldOutFigure:
        """Z², or the precision of several strengths."""
        return self.judged(self.figure)

    @cached_property
    def held_out_flat(self) -> HeldOutFigure:
        return self.figure(self.flat_by_fold)

    @cached_property
    def flat_by_fold(self) -> list[StoredThresholds]:
        return [self.flat_baseline((fold,)) for fold in self._folds]
