"""Lloyd steps on sums that were filled in a categorizer's own categories. They need no slices."""

import numpy as np

from ..._util.arrays import DEFAULT_SENTINELS, Array, divide
from ..._util.errors import InputError, check_positive
from ..._util.public import unwrap, wrap
from ...binning.grid import Grid
from ...categorizer.categorizer import Categorizer
from ...categorizer.curves import CLOSED
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    QUANTITIES,
    SIGNAL,
    YIELDS,
    DenseSums,
    cell_sums,
    score_as_p,
    sums_above,
)
from ...histograms.score_sums import ScoreSums
from ...histograms.training_sums import TrainingSums
from ..cuts.exact import exact_cuts
from ..cuts.search import CellRequirements, Search
from ..objectives.distances import Distance, as_distance, rewards_signal
from ..objectives.objective import CellDistance, Objective
from ..problem.calibration import Calibration, check_closure, closure_warnings
from ..problem.purity import score_shift
from .lloyd import boundary_ratios


class Stepper:
    """Turns the purities of the categories into the next thresholds."""

    sentinels: tuple[float, ...] = DEFAULT_SENTINELS

    def __init__(
        self,
        grid: Grid,
        distance: Distance,
        requirements: CellRequirements,
        reject: bool,
        signal_strength: float,
        calibration: Calibration | None,
        training_ratio: float | None,
    ) -> None:
        if (calibration is None) == (training_ratio is None):
            raise InputError(
                "Say how the score relates to p: give calibration=tb.calibrate(sliced_sums), or "
                "training_ratio if the score is p itself."
            )
        if calibration is not None and not unwrap(calibration).dense.grid.same_bins(grid):
            raise InputError("The calibration has other axes than the categorizer. Use the same.")
        if reject and not rewards_signal(distance):
            raise InputError(f"{distance.name!r} allows no rejection. Start without it.")
        self.grid = grid.divided(1)
        self._distance = distance
        self._requirements = requirements
        self.reject = reject
        self._strength = check_positive("signal_strength", signal_strength)
        self._calibration = calibration
        self._ratio = training_ratio and check_positive("training_ratio", training_ratio)

    def categorizer(self, thresholds: Array) -> Categorizer:
        stored = StoredThresholds(
            grid=self.grid,
            reject=self.reject,
            thresholds=thresholds.tolist(),
            sentinels=self.sentinels,
        )
        return wrap(Categorizer, Thresholds(stored))

    def dense(self, sums: ScoreSums) -> DenseSums:
        sums.dense.require_both_classes()
        return sums.dense.scaled(self._strength)

    def search(self, dense: DenseSums) -> Search:
        """Returns a search whose slices are the rejected events and then the categories."""
        raw = dense.grid.sum_fine_bins(dense.total)
        smoothed = raw if self._ratio is None else score_as_p(raw, self._ratio)
        categories = dense.width - 1
        counts = np.full(self.grid.size, categories)
        objective = Objective(CellDistance(self._distance, mc_statistics=False))
        rows = smoothed[[SIGNAL, BACKGROUND, BACKGROUND_VARIANCE]]
        return Search(objective, self._requirements, self.reject, counts, categories, raw, rows)

    def step(self, dense: DenseSums, before: Array) -> Array:
        """Returns the next thresholds. An empty category takes the purity of its whole bin."""
        search = self.search(dense)
        sums = search.smoothed[YIELDS]
        whole = sums.sum(axis=-1, keepdims=True)
        signal, background = np.where(sums[..., 1:].any(axis=0), sums[..., 1:], whole)
        present = np.ones(signal.shape, bool)
        ratios = boundary_ratios(self._distance, signal, background, present, self.reject)
        log_ratios = np.log(ratios.clip(1e-300))
        if self._calibration is None:
            scores = dense.slices.from_logit(log_ratios - score_shift(search.raw, self._ratio or 1))
        else:
            scores = unwrap(self._calibration).scores_at(log_ratios - np.log(self._strength))
        return np.where(whole[SIGNAL, :, 0] > 0, scores.T, before)

    def warnings(self, dense: DenseSums) -> list[str]:
        if self._ratio is None:
            return []
        search = self.search(dense)
        log_ratio = np.log(divide(*search.smoothed[YIELDS]).clip(1e-300))
        return closure_warnings(check_closure(search.raw, log_ratio))


class GuardedSteps:
    """Bins are independent, so each keeps the best thresholds so far that meet the requirements.

    A step that fails them or loses distance is halved twice; then the bin stays at its best.
    """

    def __init__(self, stepper: Stepper, start: Array) -> None:
        self._stepper = stepper
        self.trial = start
        self.best = start.copy()
        self._value = np.full(start.shape[1], -np.inf)
        self._failures = np.zeros(start.shape[1], int)
        #: The sums in the categories of `best`.
        self.sums = np.zeros((QUANTITIES, start.shape[1], len(start) + 2 - stepper.reject))

    @property
    def distance(self) -> float:
        return float(self._value[np.isfinite(self._value)].sum())

    def _merged(self, search: Search) -> tuple[Array, Array]:
        """Returns the thresholds and cuts of the best valid merger of the trial's categories."""
        floor = np.full((2 - self._stepper.reject, search.bins), -CLOSED)
        edges = np.concatenate([floor, self.trial, np.full((1, search.bins), CLOSED)])
        cuts = exact_cuts(search)
        return np.take_along_axis(edges, cuts.T, axis=0)[search.first_cut : -1], cuts

    def update(self, dense: DenseSums) -> None:
        """Takes the sums of `trial`, and sets the next one."""
        search = self._stepper.search(dense)
        cuts = np.tile(np.arange(1, search.width + 1), (search.bins, 1))
        thresholds = self.trial
        broken = np.isinf(search.value(cuts))
        if broken.any():
            merged, merged_cuts = self._merged(search)
            thresholds = np.where(broken, merged, self.trial)
            cuts[broken] = merged_cuts[broken]
        value = search.value(cuts)
        better = (value >= self._value - 1e-12 * np.abs(self._value)) | np.isinf(self._value)
        self.best[:, better] = thresholds[:, better]
        self._value[better] = value[better]
        with_rejected = np.c_[np.zeros(search.bins, np.intp), cuts]
        self.sums[:, better] = cell_sums(sums_above(search.raw), with_rejected)[:, better]
        valid = better & ~broken
        self._failures += ~valid
        finite = np.maximum(np.abs(self.best), np.abs(self.trial)) < CLOSED
        halfway = np.sort(np.where(finite, (self.best + self.trial) / 2, self.best), axis=0)
        following = np.where(valid, self._stepper.step(dense, self.trial), halfway)
        self.trial = np.where(self._failures > 2, self.best, following)


def lloyd_step(
    sums: TrainingSums,
    *,
    distance: str | Distance = "kl",
    calibration: Calibration | None = None,
    training_ratio: float | None = None,
    signal_strength: float = 1.0,
) -> Categorizer:
    """One step of the paper's algorithm 1, with no requirements on cells, for a loop of your own.

    Args:
        sums: Filled with `categorizer=` the current one.
        distance: As for `train`.
        calibration: Turns purities into scores. The purities then come from the labels.
        training_ratio: Instead of that, takes the score as p: the signal over the background at
            which the classifier was trained.
        signal_strength: A factor on the signal.

    Returns:
        The next categorizer.
    """
    current = unwrap(sums).layout.categorizer
    if current is None:
        raise InputError("lloyd_step needs sums filled with categorizer=. For slices, use train.")
    if current.combination:
        raise InputError("lloyd_step takes one score. For several outputs, use train_distributed.")
    stepper = Stepper(
        current.grid,
        as_distance(distance),
        CellRequirements(0.0, None),
        current.reject,
        signal_strength,
        calibration,
        training_ratio,
    )
    stepper.sentinels = unwrap(sums).layout.sentinels
    before = Thresholds(current).by_bin()
    return stepper.categorizer(stepper.step(stepper.dense(unwrap(sums)), before))
