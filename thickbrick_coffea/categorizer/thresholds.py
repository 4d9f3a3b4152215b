"""Score thresholds that depend on x: as they are stored, and as arrays that categorize."""

import hashlib
from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, JsonValue, model_validator

from .._io.formats import Stored
from .._util.arrays import DEFAULT_SENTINELS, Array, pieces
from .._util.errors import InputError
from ..binning.folds import FoldRule
from ..binning.grid import Grid
from . import curves
from .combination import Combination, check_scale, combined

MAX_CATEGORIES = 100


Knots = tuple[tuple[float, ...], ...]


class StoredThresholds(Stored):
    """A categorizer as it is stored. Thresholds are listed by boundary, then by fine bin."""

    grid: Grid
    reject: bool
    smooth: bool = False
    thresholds: Knots
    #: For each fold, the thresholds trained without it.
    fold_thresholds: tuple[Knots, ...] = ()
    fold_rules: tuple[FoldRule, ...] = ()
    #: For each category, the edges of its bins in the fit, if they are not all the grid's.
    bin_edges: Knots = ()
    #: Values of x or the score that mean "missing".
    sentinels: tuple[float, ...] = DEFAULT_SENTINELS
    #: For a score with several outputs: how they make the one that the thresholds cut on.
    combination: Combination | None = None
    #: For each category, what it is rich in, if that was worked out.
    rich_in: tuple[str, ...] = ()
    training: dict[str, JsonValue] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        fine_bins, boundaries = self.grid.size * self.grid.subdivisions, len(self.thresholds)
        if not 1 <= self.categories <= MAX_CATEGORIES:
            raise ValueError(f"there must be 1 to {MAX_CATEGORIES} categories")
        for knots in (self.thresholds, *self.fold_thresholds):
            if len(knots) != boundaries or any(len(boundary) != fine_bins for boundary in knots):
                raise ValueError(f"each boundary needs {fine_bins} thresholds, one for each bin")
            if boundaries and (np.diff(knots, axis=0) < 0).any():
                raise ValueError("thresholds must ascend in each bin")
        if self.bin_edges:
            known = () if self.grid.smooth_axis is None else self.grid.x.edges
            among = all(edges == tuple(e for e in known if e in edges) for edges in self.bin_edges)
            whole = all(
                edges[:1] + edges[-1:] == known[:1] + known[-1:] for edges in self.bin_edges
            )
            if not (known and among and whole and len(self.bin_edges) == self.categories):
                raise ValueError("each category needs some of the axis's edges, with both its ends")
        if self.combination and (
            len(self.combination.sets) != 1 + len(self.fold_thresholds)
            or len(self.combination.sets[0].offsets) != self.grid.size
        ):
            raise ValueError("the combination needs a set for each fold, with a row for each bin")
        if len(self.rich_in) not in (0, self.categories):
            raise ValueError("rich_in needs a name for each category")
        if self.smooth and self.grid.smooth_axis is None:
            raise ValueError("smooth thresholds need a continuous axis")
        return self

    @property
    def categories(self) -> int:
        return len(self.thresholds) + (not self.reject)

    @property
    def names(self) -> list[str]:
        rich_in = self.rich_in or [""] * self.categories
        return [
            f"category {c}" + f" (rich in {process})" * bool(process)
            for c, process in enumerate(rich_in)
        ]

    @property
    def kind_of_cuts(self) -> str:
        """Which cuts these are, by the record of their training."""
        if not self.training:
            return "cuts that were written down"
        # Learned cuts may be flat too, but in a score of their own making. Only they have a gain.
        is_baseline = self.training.get("chosen") == "flat" and "gain" not in self.training
        return "the best flat cuts" if is_baseline else "the learned cuts"

    @property
    def fits_x(self) -> bool:
        """Whether any category has several bins of a continuous variable."""
        if self.grid.smooth_axis is None:
            return False
        return max(map(len, self.bin_edges or [self.grid.x.edges])) > 2

    @property
    def is_score_alone(self) -> bool:
        """Whether each category is a single bin of the fit."""
        return not self.fits_x and self.grid.size == (
            1 if self.grid.smooth_axis is None else self.grid.x.size
        )

    @property
    def score_edges(self) -> list[float]:
        """Its open thresholds, if they are on the user's score and the same for all events."""
        if self.combination or any(len(set(row)) > 1 for row in self.thresholds):
            return []
        return [row[0] for row in self.thresholds if abs(row[0]) < curves.CLOSED]

    @property
    def edges_in_words(self) -> list[str]:
        """A line that lists the `score_edges`, if it has any."""
        edges = ", ".join(f"{edge:.6g}" for edge in self.score_edges)
        rejected = ", and events below the first are rejected" * self.reject
        return [f"The edges of the score are [{edges}]{rejected}."] if edges else []

    def bin_edges_on(self, grid: Grid) -> Knots:
        """Its choice of bins holds only on the axes that it was made for."""
        return self.bin_edges if self.grid.same_bins(grid) else ()

    def first_of_each_run(self, grid: Grid) -> Array | None:
        edges = self.bin_edges_on(grid)
        return grid.first_of_each_run(edges) if edges else None

    def digest(self) -> str:
        """Equal for categorizers that treat every event alike, however they were trained."""
        return hashlib.sha256(self.model_dump_json(exclude={"training"}).encode()).hexdigest()


class Thresholds:
    """What a `Categorizer` holds. x comes as one flat array for each component."""

    def __init__(self, stored: StoredThresholds) -> None:
        self.stored, self.grid, self.fine_bins = stored, stored.grid, stored.grid.fine_bins
        self.reject, self.smooth, self.categories = stored.reject, stored.smooth, stored.categories
        self.folds = len(stored.fold_thresholds)
        sets = (stored.thresholds, *stored.fold_thresholds)
        shape = len(sets), len(stored.thresholds), self.fine_bins.size
        #: Shaped (boundary, set, fine bin). Set 0 is trained on all folds, and 1 + f without f.
        self.knots = np.array(sets, float).reshape(shape).transpose(1, 0, 2)
        self.slopes = curves.slopes(self.fine_bins, self.knots) if stored.smooth else None

    def check_folds(self, fold: Array) -> None:
        if not self.folds:
            raise InputError("This categorizer has no folds. Train it on sums with folds >= 3.")
        if not np.isin(fold, range(self.folds)).all():
            raise InputError(f"fold must be a whole number from 0 to {self.folds - 1}.")

    def without_fold(self, fold: int) -> "Thresholds":
        combination = self.stored.combination
        changes = {"thresholds": self.stored.fold_thresholds[fold], "fold_thresholds": ()}
        return Thresholds(
            self.stored.model_copy(
                update={**changes, "combination": combination and combination.only(fold + 1)}
            )
        )

    def score_of(
        self,
        x: Sequence[Array],
        outputs: Sequence[Array],
        fold: Array | None = None,
        clamp: bool | None = None,
    ) -> Array:
        """From the outputs in its own order; NaN off the axis, and where any is not finite."""
        combination, values = self.stored.combination, np.array(outputs)
        assert combination is not None
        fine_bin = self._grid(clamp).index(x, values.shape[1])
        score = np.full(values.shape[1], np.nan)
        usable = np.isfinite(values).all(axis=0)
        check_scale(combination, values[:, usable])
        sets = np.where(usable & (fine_bin >= 0), 0 if fold is None else fold + 1, -1)
        for which in range(len(combination.sets)):
            if (chosen := sets == which).any():
                score[chosen] = combined(
                    combination, which, self.grid.parent_bins[fine_bin[chosen]], values[:, chosen]
                )
        return score

    def _grid(self, clamp: bool | None) -> Grid:
        grid = self.fine_bins
        return grid if clamp is None else grid.model_copy(update={"clamp": clamp})

    def _levels(self, x: Sequence[Array], fine_bin: Array, fold: Any) -> Array:
        """The thresholds at each x, in no certain order; NaN where the bin is -1."""
        chosen, grid = 0 if fold is None else fold + 1, self.fine_bins
        levels = self.knots[:, chosen, fine_bin]
        if self.slopes is not None and (along := grid.smooth_axis) is not None:
            edges = grid.components[along].edges
            offset = np.clip(x[along], edges[0], edges[-1]) - grid.centres[along][fine_bin]
            left, right = self.slopes[:, :, chosen, fine_bin]
            levels += np.where(offset < 0, left, right) * offset
        levels[:, fine_bin < 0] = np.nan
        return levels

    def at(
        self, x: Sequence[Array], length: int, fold: Any = None, clamp: bool | None = None
    ) -> Array:
        """The ascending thresholds, shaped (boundary, length); NaN off the axis."""
        return np.sort(self._levels(x, self._grid(clamp).index(x, length), fold), axis=0)

    def by_bin(self) -> Array:
        return self.at(self.grid.centres, self.grid.size)

    def categorize(
        self,
        x: Sequence[Array],
        score: Array,
        fold: Array | None = None,
        clamp: bool | None = None,
        sentinels: Collection[float] = (),
    ) -> Array:
        grid, categories = self._grid(clamp), np.empty(len(score), np.int64)
        simple = len(x) == 1 and fold is None and not self.smooth
        if simple:
            # Without rejection, a floor under all scores tells events on the axis from the rest.
            floor = np.full((int(not self.reject), grid.size), -np.inf)
            table = np.vstack([floor, self.knots[:, 0]])
            table = np.pad(table, [(0, 0), (1, 1)], constant_values=np.nan)
        for piece in pieces(len(score)):
            columns, part = [column[piece] for column in x], score[piece]
            if simple:
                slots = grid.components[0].slots(columns[0], grid.clamp)
                passed = np.zeros(len(part), np.int8)
                for boundary in table:
                    passed += (part >= boundary.take(slots, mode="wrap")).view(np.int8)
            else:
                fine_bin = grid.index(columns, len(part))
                levels = self._levels(columns, fine_bin, None if fold is None else fold[piece])
                passed = (part >= levels).sum(axis=0) + ((fine_bin >= 0) & (not self.reject))
            usable = np.isfinite(part)
            for values in (array for array in (part, *columns) if array.dtype.kind == "f"):
                for sentinel in sentinels:
                    usable &= values != sentinel
            passed *= usable
            passed -= 1
            categories[piece] = passed
        return categories
