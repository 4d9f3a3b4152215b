"""Score thresholds that depend on x: calling, saving and loading them."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, JsonValue, model_validator

from . import curves
from .arrays import Array, as_floats, is_awkward, pieces, unmask
from .curves import CLOSED
from .errors import InputError
from .folds import FoldRule, deal, identifiers
from .grid import Grid
from .storage import PathLike, Stored, from_document, to_document, write_text
from .summary import Summarised, Summary
from .text_files import read_bytes

MAX_CATEGORIES = 100

Knots = tuple[tuple[float, ...], ...]


class Cuts(Stored):
    """A categorizer as it is stored. Thresholds are listed by boundary, then by row of the grid."""

    grid: Grid
    reject: bool
    smooth: bool = False
    thresholds: Knots
    #: For each fold, the thresholds trained without it.
    fold_thresholds: tuple[Knots, ...] = ()
    fold_rules: tuple[FoldRule, ...] = ()
    training: dict[str, JsonValue] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        rows, boundaries = self.grid.size * self.grid.subdivisions, len(self.thresholds)
        if not 1 <= self.categories <= MAX_CATEGORIES:
            raise ValueError(f"there must be 1 to {MAX_CATEGORIES} categories")
        for knots in (self.thresholds, *self.fold_thresholds):
            if len(knots) != boundaries or any(len(boundary) != rows for boundary in knots):
                raise ValueError(f"each boundary needs {rows} thresholds, one for each bin")
            if boundaries and (np.diff(knots, axis=0) < 0).any():
                raise ValueError("thresholds must ascend in each bin")
        if self.smooth and self.grid.smooth_axis is None:
            raise ValueError("smooth thresholds need a continuous axis")
        return self

    @property
    def categories(self) -> int:
        return len(self.thresholds) + (not self.reject)

    def digest(self) -> str:
        """Equal for categorizers that treat every event alike, however they were trained."""
        return hashlib.sha256(self.model_dump_json(exclude={"training"}).encode()).hexdigest()


class Categorizer(Summarised):
    """Gives each event a category: -1 if rejected, else 0 to C − 1 by rising purity.

    `train` makes one. To write one down, give ascending thresholds: a number for each boundary
    (flat cuts), or an array over the bins for each.

    >>> import hist
    >>> cuts = Categorizer(hist.axis.Regular(2, 0, 2), [[0.2, 0.4], [0.8, 0.9]], reject=True)
    >>> cuts([0.5, 1.5, 1.5, 7.0], [0.3, 0.3, 0.9, 0.9]).tolist()
    [0, -1, 1, -1]
    """

    def __init__(
        self,
        axis: Any,
        thresholds: Any,
        *,
        reject: bool = False,
        smooth: bool = False,
        clamp: bool = False,
    ) -> None:
        grid = Grid.of(axis, clamp=clamp)
        try:
            knots = [np.broadcast_to(np.asarray(t, float), grid.shape).ravel() for t in thresholds]
            stored = np.clip(knots, -CLOSED, CLOSED).tolist()
            self._adopt(Cuts(grid=grid, reject=reject, smooth=smooth, thresholds=stored))
        except (TypeError, ValueError) as error:
            cause = error.errors()[0]["msg"] if hasattr(error, "errors") else error
            raise InputError(
                f"Give ascending thresholds, each a number or shaped {grid.shape}: {cause}."
            ) from None

    def _adopt(self, cuts: Cuts) -> None:
        self._cuts, self._rows = cuts, cuts.grid.rows
        sets = (cuts.thresholds, *cuts.fold_thresholds)
        knots = np.array(sets, float).reshape(len(sets), len(cuts.thresholds), self._rows.size)
        self._knots = knots.transpose(1, 0, 2)  # boundary, set, row
        self._slopes = curves.slopes(self._rows, self._knots) if cuts.smooth else None

    @classmethod
    def _of(cls, cuts: Cuts) -> Self:
        categorizer = cls.__new__(cls)
        categorizer._adopt(cuts)
        return categorizer

    @property
    def axes(self) -> tuple[Any, ...]:
        """The hist axes of x."""
        return tuple(component.to_hist() for component in self._cuts.grid.components)

    @property
    def categories(self) -> int:
        return self._cuts.categories

    @property
    def reject(self) -> bool:
        return self._cuts.reject

    @property
    def smooth(self) -> bool:
        return self._cuts.smooth

    @property
    def folds(self) -> int:
        """How many sets of thresholds it holds for cross-fitting; 0 if none."""
        return len(self._cuts.fold_thresholds)

    @property
    def training(self) -> Mapping[str, Any]:
        """How it was trained."""
        return copy.deepcopy(self._cuts.training)

    def fold_of(self, event_id: Any) -> Array:
        """The fold to which training deals events with this `event_id`."""
        self._check_folds(np.zeros(0, int))
        return deal(identifiers(event_id, None, slice(None)), self.folds)

    def _check_folds(self, fold: Array) -> None:
        if not self.folds:
            raise InputError("This categorizer has no folds. Train it on sums with folds >= 3.")
        if not np.isin(fold, range(self.folds)).all():
            raise InputError(f"fold must be a whole number from 0 to {self.folds - 1}.")

    def _grid(self, clamp: bool | None) -> Grid:
        return self._rows if clamp is None else self._rows.model_copy(update={"clamp": clamp})

    def _levels(self, x: Sequence[Array], row: Array, fold: Any) -> Array:
        """The thresholds at each x, in no certain order; NaN where the row is -1."""
        chosen = 0 if fold is None else fold + 1
        levels = self._knots[:, chosen, row]
        if self._slopes is not None and (along := self._rows.smooth_axis) is not None:
            edges = self._rows.components[along].edges
            offset = np.clip(x[along], edges[0], edges[-1]) - self._rows.centres[along][row]
            left, right = self._slopes[:, :, chosen, row]
            levels += np.where(offset < 0, left, right) * offset
        levels[:, row < 0] = np.nan
        return levels

    def _categorize(
        self, x: Sequence[Array], score: Array, fold: Array | None = None, clamp: bool | None = None
    ) -> Array:
        grid, categories = self._grid(clamp), np.empty(len(score), np.int64)
        simple = len(x) == 1 and fold is None and not self.smooth
        if simple:
            # Without rejection, a floor under all scores tells events on the axis from the rest.
            floor = np.full((int(not self.reject), grid.size), -np.inf)
            table = np.vstack([floor, self._knots[:, 0]])
            table = np.pad(table, [(0, 0), (1, 1)], constant_values=np.nan)
        for piece in pieces(len(score)):
            columns, part = [column[piece] for column in x], score[piece]
            if simple:
                slots = grid.components[0].slots(columns[0], grid.clamp)
                passed = np.zeros(len(part), np.int8)
                for boundary in table:
                    passed += (part >= boundary.take(slots, mode="wrap")).view(np.int8)
            else:
                row = grid.index(columns, len(part))
                levels = self._levels(columns, row, None if fold is None else fold[piece])
                passed = (part >= levels).sum(axis=0) + ((row >= 0) & (not self.reject))
            passed *= np.isfinite(part)
            passed -= 1
            categories[piece] = passed
        return categories

    def _convert(self, raw: Sequence[tuple[Array, Array | None]], shape: Any) -> list[Array]:
        pairs = zip(self._rows.components, raw, strict=True)
        return [np.broadcast_to(c.convert(*one), shape).reshape(-1) for c, one in pairs]

    def _on_numpy(self, inputs: Sequence[Any], by_fold: bool, clamp: bool | None) -> Any:
        raw = [unmask(values) for values in inputs]
        shapes = [values.shape for values, _ in raw]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"x and score need the same shape, but have {shapes}.") from None
        if len(shape) == 2 and shape[0] > 1 and {shape[:1], (shape[0], 1)} <= set(shapes):
            raise InputError(
                "One of x and score is flat and one a column, which would pair each event with "
                "every other. Flatten the column, as in score[:, 0]."
            )
        absent = [np.broadcast_to(missing, shape) for _, missing in raw if missing is not None]
        fold = None
        if by_fold:
            self._check_folds(fold := np.broadcast_to(raw.pop()[0], shape).reshape(-1))
            fold = fold.astype(np.intp)
        score = np.broadcast_to(as_floats("score", *raw.pop()), shape).reshape(-1)
        result = self._categorize(self._convert(raw, shape), score, fold, clamp).reshape(shape)
        return np.ma.array(result, mask=np.any(absent, axis=0)) if absent else result[()]

    def __call__(self, x: Any, score: Any, *, clamp: bool | None = None, fold: Any = None) -> Any:
        """The category of each event, or of each jet: the structure of the input is kept.

        A score equal to a threshold goes up. NaN, infinity and an x off the axis give -1, and
        None stays None. `clamp` moves an x off the axis to its nearest bin. With `fold`, each
        event meets the thresholds that were trained without that fold.
        """
        inputs = [*self._rows.split(x), score, *([] if fold is None else [fold])]

        def on_numpy(*arrays: Any) -> Any:
            return self._on_numpy(arrays, fold is not None, clamp)

        if any(is_awkward(values) or hasattr(values, "npartitions") for values in inputs):
            from .nested import map_leaves

            return map_leaves(on_numpy, inputs)
        return on_numpy(*inputs)

    def thresholds(self, x: Any = None, *, clamp: bool | None = None, fold: Any = None) -> Array:
        """The ascending thresholds at each x, shaped (boundaries, len(x)); NaN off the axis.

        Where a bin has fewer categories, the unused thresholds are 1e300, which nothing passes.
        """
        raw = [unmask(values) for values in self._rows.split(x)]
        shape = np.broadcast_shapes(*(values.shape for values, _ in raw)) if raw else np.shape(x)
        columns, shape = self._convert(raw, shape), shape or (1,)
        if fold is not None:
            self._check_folds(fold := np.broadcast_to(fold, shape).reshape(-1))
        row = self._grid(clamp).index(columns, int(np.prod(shape)))
        return np.sort(self._levels(columns, row, fold), axis=0).reshape(len(self._knots), *shape)

    def save(self, path: PathLike) -> None:
        """Writes readable JSON, which appears only when complete."""
        write_text(path, to_document("categorizer", self._cuts))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        return cls._of(from_document(read_bytes(path), "categorizer", Cuts, path))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Categorizer) and self._cuts.digest() == other._cuts.digest()

    def __hash__(self) -> int:
        return hash(self._cuts.digest())

    def _summary(self) -> Summary:
        def text(level: float) -> str:
            return f"{level:.6g}" if abs(level) < CLOSED else "closed" if level > 0 else "open"

        first, shown = int(not self.reject), min(self._rows.size, 40)
        return Summary(
            f"Categorizer: lowest score of each of {self.categories} categories",
            ["bin", *(f"category {c}" for c in range(first, self.categories))],
            [[self._rows.describe([i]), *map(text, self._knots[:, 0, i])] for i in range(shown)],
            [f"and {self._rows.size - shown} more bins"] if shown < self._rows.size else [],
        )
