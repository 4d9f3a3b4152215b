"""`Categorizer`: takes users' arrays of any kind to the thresholds, and saves and loads them."""

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._io.files import PathLike, write_text
from .._io.formats import from_document, to_document
from .._io.text_files import read_text_bytes
from .._util.arrays import (
    DEFAULT_SENTINELS,
    FEATURE,
    PLAIN_SCORE,
    UNDEFINED,
    Array,
    as_floats,
    as_sentinels,
    in_both_precisions,
    is_awkward,
    named_outputs,
    nan_for_none,
    of_classifier,
    unmask,
    with_features,
    without_lone_columns,
)
from .._util.errors import InputError, check_count, counted, listing, warn
from .._util.public import Public, unwrap, wrap
from .._util.summary import Summarised, Summary
from ..binning.folds import assign_folds, identifiers
from ..binning.grid import Grid
from .combination import in_order
from .curves import CLOSED
from .thresholds import StoredThresholds, Thresholds

#: The entries of a training's record that hold for other thresholds too.
_STILL_TRUE = "model", "datasets", "background_by_fold", "independent", "noisy_shifts"
_SCORES = {
    "purity": "The score is log(signal / background), as estimated from x and the outputs {0}.",
    "learned": "The score was learned for the fit, from {0}.",
    "best": "Each event goes where it is worth most, by its purities from x and the outputs {0}.",
    "largest": "The score is the largest of the outputs {1}, plus 2 for each one before it.",
}

#: How a file of `Categorizers` begins. A name in a record of training cannot stand there.
OF_SEVERAL_REGIONS = re.compile(rb'[^{]*\{\s*"format"\s*:\s*"thickbrick_coffea.categorizers"')


class Categorizer(Public[Thresholds], Summarised):
    """Gives each event a category: -1 if rejected, else 0 to C − 1 by rising purity.

    `train` makes one. You can also write one down.

    Args:
        axis: The hist axis of x, a list of them, or None if the thresholds do not depend on x.
        thresholds: The scores between categories, ascending. Each is a number (a flat cut) or an
            array with a number for each bin.
        reject: Whether events below the first threshold get -1 instead of category 0.
        smooth: Whether thresholds run straight between the middles of bins instead of in steps.
        clamp: Whether an x off the axis counts in the nearest bin instead of getting -1.
        sentinels: Values of x or the score that mean "missing", and get -1.

    >>> cuts = tb.Categorizer(hist.axis.Regular(2, 0, 2), [[0.2, 0.4], [0.8, 0.9]], reject=True)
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
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
    ) -> None:
        grid, missing = Grid.of(axis, clamp=clamp), as_sentinels(sentinels)
        try:
            knots = [np.broadcast_to(np.asarray(t, float), grid.shape).ravel() for t in thresholds]
            stored = np.clip(knots, -CLOSED, CLOSED).tolist()
            self._inner = Thresholds(
                StoredThresholds(
                    grid=grid, reject=reject, smooth=smooth, thresholds=stored, sentinels=missing
                )
            )
        except (TypeError, ValueError) as error:
            cause = error.errors()[0]["msg"] if hasattr(error, "errors") else error
            raise InputError(
                f"Give ascending thresholds, each a number or shaped {grid.shape}: {cause}."
            ) from None

    @property
    def axes(self) -> tuple[Any, ...]:
        """The hist axes of x."""
        return tuple(component.to_hist() for component in self._inner.grid.components)

    @property
    def categories(self) -> int:
        """How many categories there are. The rejected events are not one."""
        return self._inner.categories

    @property
    def names(self) -> list[str]:
        """A name for each category. With several outputs, it says what the category is rich in."""
        return self._inner.stored.names

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the classifier's outputs that it takes; none if it takes one plain score."""
        combination = self._inner.stored.combination
        return tuple(of_classifier(combination.outputs)) if combination else ()

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the features that it takes, if its score was learned."""
        combination = self._inner.stored.combination
        names = combination.outputs[len(self.outputs) :] if combination else ()
        return tuple(name.removeprefix(FEATURE) for name in names)

    @property
    def bin_edges(self) -> list[Array]:
        """For each category, the edges of its bins in the fit, along the first continuous axis.

        They are those of the axis unless it was trained with `rebin=True`.
        """
        grid, chosen = self._inner.grid, self._inner.stored.bin_edges
        edges_of_x = next((component.edges for component in grid.components if component.edges), ())
        edges_of_x = edges_of_x if grid.smooth_axis is None else grid.x.edges
        return [np.array(edges) for edges in chosen or [edges_of_x] * self.categories]

    @property
    def reject(self) -> bool:
        """Whether events below the first threshold get -1."""
        return self._inner.reject

    @property
    def smooth(self) -> bool:
        """Whether the thresholds are curves instead of steps."""
        return self._inner.smooth

    @property
    def folds(self) -> int:
        """How many sets of thresholds it holds for cross-fitting; 0 if none."""
        return self._inner.folds

    @property
    def training(self) -> Mapping[str, Any]:
        """The options and findings of the training that made it."""
        return copy.deepcopy(self._inner.stored.training)

    def fold_of(self, event_id: Any) -> Array:
        """Finds the folds to which training assigned events.

        Args:
            event_id: Whole numbers, or a tuple of such arrays, as in `Observables`.

        Returns:
            The fold of each event, from 0 to `folds` − 1.
        """
        self._inner.check_folds(np.zeros(0, int))
        return assign_folds(identifiers(event_id, None, slice(None)), self.folds)

    def _convert(self, raw: Sequence[tuple[Array, Array | None]], shape: Any) -> list[Array]:
        pairs = zip(self._inner.fine_bins.components, raw, strict=True)
        return [np.broadcast_to(c.convert(*column), shape).reshape(-1) for c, column in pairs]

    def _on_numpy(self, inputs: Sequence[Any], by_fold: bool, clamp: bool | None) -> Any:
        raw = [unmask(values) for values in inputs]
        shapes = [values.shape for values, _ in raw]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"x and score need the same shape, but have {shapes}.") from None
        absent = [np.broadcast_to(missing, shape) for _, missing in raw if missing is not None]
        fold = None
        if by_fold:
            self._inner.check_folds(fold := np.broadcast_to(raw.pop()[0], shape).reshape(-1))
            fold = fold.astype(np.intp)
        components = len(self._inner.fine_bins.components)
        scores = [
            np.broadcast_to(as_floats("score", *output), shape).reshape(-1)
            for output in raw[components:]
        ]
        columns, score = self._convert(raw[:components], shape), scores[0]
        sentinels = in_both_precisions(self._inner.stored.sentinels)
        if self._inner.stored.combination:
            scores = [
                np.where(np.isin(output, list(sentinels)), np.nan, output) for output in scores
            ]
            for k in range(len(self.outputs), len(scores)):
                scores[k] = np.where(np.isfinite(scores[k]), scores[k], UNDEFINED)
            score = self._inner.score_of(columns, scores, fold, clamp)
        result = self._inner.categorize(columns, score, fold, clamp, sentinels).reshape(shape)
        return np.ma.array(result, mask=np.any(absent, axis=0)) if absent else result[()]

    def __call__(
        self,
        x: Any,
        score: Any = None,
        *,
        clamp: bool | None = None,
        fold: Any = None,
        features: Any = None,
    ) -> Any:
        """Categorizes events, or jets. A score equal to a threshold goes up.

        Args:
            x: The fitted variable, as a number or a numpy, awkward or dask-awkward array. For
                several axes, a tuple in their order or a dict by their names.
            score: The classifier's output, or a dict of its `outputs`.
            clamp: Whether an x off the axis counts in the nearest bin. By default, as in training.
            fold: Each event's fold. It then meets the thresholds that were trained without that
                fold.
            features: A dict with its `features`, if it has any. An event may lack some.

        Returns:
            The categories, in the structure of the input. NaN, infinity, a sentinel and an x off
            the axis give -1, and None stays None.
        """
        combination = self._inner.stored.combination
        if self.outputs == (PLAIN_SCORE,) and score is not None:
            score = named_outputs(score) or {PLAIN_SCORE: score}
        scores = in_order(combination, with_features(score, features)) or [score]
        if scores[0] is None:
            raise InputError("This categorizer cuts on a score. Give it after x.")
        first = len(scores) - len(self.features)
        scores[first:] = map(nan_for_none, scores[first:])
        inputs = [*self._inner.fine_bins.split(x), *scores, *([] if fold is None else [fold])]

        def on_numpy(*arrays: Any) -> Any:
            return self._on_numpy(arrays, fold is not None, clamp)

        if any(is_awkward(values) or hasattr(values, "npartitions") for values in inputs):
            from .._util.nested import map_leaves

            return map_leaves(on_numpy, inputs)
        return on_numpy(*without_lone_columns(inputs))

    def thresholds(self, x: Any = None, *, clamp: bool | None = None, fold: Any = None) -> Array:
        """Reads off the scores at which the category changes.

        Args:
            x: Where to read them, in the same form as for a call.
            clamp: Whether an x off the axis counts in the nearest bin. By default, as in training.
            fold: Gives the thresholds that were trained without this fold.

        Returns:
            The ascending thresholds, shaped (boundaries, len(x)); NaN off the axis. Where a bin has
            fewer categories, the unused thresholds are 1e300, which nothing passes.
        """
        raw = [unmask(values) for values in self._inner.fine_bins.split(x)]
        shape = np.broadcast_shapes(*(values.shape for values, _ in raw)) if raw else np.shape(x)
        columns, shape = self._convert(raw, shape), shape or (1,)
        if fold is not None:
            self._inner.check_folds(fold := np.broadcast_to(fold, shape).reshape(-1))
        levels = self._inner.at(columns, int(np.prod(shape)), fold, clamp)
        return levels.reshape(len(levels), *shape)

    def rounded(self, digits: int = 2) -> Self:
        """Rounds the thresholds, so that they can be printed. `evaluate` tells what that costs.

        Args:
            digits: How many are significant. Between 0.5 and 1 they count from the first that is
                no 9, so that two digits make 0.9987 of 0.99873.

        Returns:
            The rounded cuts. Their bins of x are the same, since those are edges of your axis.
        """
        stored, digits = self._inner.stored, check_count("digits", digits, 1, 15)
        if stored.combination and not stored.combination.is_one_score:
            raise InputError("These categories are no ranges of one score, so have none to round.")

        def short(level: float) -> float:
            is_near_one = 0.5 < level < 1
            value = float(f"{1 - level if is_near_one else level:.{digits}g}")
            return round(1 - value, 15) if is_near_one else value

        thresholds, *by_fold = (
            tuple(tuple(map(short, boundary)) for boundary in knots)
            for knots in (stored.thresholds, *stored.fold_thresholds)
        )
        if (np.diff(thresholds, axis=0) < np.diff(stored.thresholds, axis=0) * 1e-9).any():
            warn([f"With {counted(digits, 'digit')}, two cuts coincide, so a cell is empty."])
        record = {key: stored.training[key] for key in _STILL_TRUE if key in stored.training}
        record |= {"verdict": f"They were rounded to {digits} digits."} if record else {}
        changes = {"thresholds": thresholds, "fold_thresholds": tuple(by_fold), "training": record}
        return wrap(type(self), Thresholds(stored.model_copy(update=changes)))

    def save(self, path: PathLike) -> None:
        """Writes readable JSON, which appears only when complete.

        Args:
            path: A path or URL. A categorizer that is there is replaced.
        """
        write_text(path, to_document("categorizer", self._inner.stored))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Reads a file that `save` wrote, in this release or an earlier one.

        Args:
            path: A path or URL.

        Returns:
            The categorizer, with the record of its training.
        """
        raw = read_text_bytes(path)
        if OF_SEVERAL_REGIONS.match(raw):
            raise InputError(f"{path} holds the cuts of several regions. Use Categorizers.load.")
        stored = from_document(raw, "categorizer", StoredThresholds, path)
        return wrap(cls, Thresholds(stored))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Categorizer)
            and self._inner.stored.digest() == unwrap(other).stored.digest()
        )

    def __hash__(self) -> int:
        return hash(self._inner.stored.digest())

    def _headline(self) -> str:
        names = listing(self._inner.grid.names) or "x"
        return f"{self.categories} categories in {counted(self._inner.grid.size, 'bin')} of {names}"

    def _summary(self) -> Summary:
        def text(level: float) -> str:
            return f"{level:.6g}" if abs(level) < CLOSED else "closed" if level > 0 else "open"

        grid, knots = self._inner.fine_bins, self._inner.knots[:, 0]
        combination, about_score = self._inner.stored.combination, []
        if combination is not None:
            about_score = [
                _SCORES[combination.kind].format(
                    listing(self.outputs + self.features, 40), listing(combination.classes, 10)
                )
            ]
            if combination.kind == "purity" and combination.usual_name:
                about_score = [f"The score is the logit of {combination.usual_name}."]
            if combination.scales:
                about_score = [
                    f"Straight boundaries divide the outputs {listing(self.outputs, 10)}."
                ]
            typical = zip(self.names, self.training.get("typical_outputs", ()), strict=False)
            about_score += [f"In {name}, 80% of events have {ranges}." for name, ranges in typical]
            if combination.kind == "best":
                rows = [[name] for name in self.names]
                return Summary(f"Categorizer: {self._headline()}", ["category"], rows, about_score)
        if not self._inner.grid.components and (edges := self._inner.stored.edges_in_words):
            return Summary(f"Categorizer: {self.categories} categories of the score", (), (), edges)
        first, shown = int(not self.reject), min(grid.size, 200)
        return Summary(
            f"Categorizer: lowest score of each of {self.categories} categories",
            ["bin", *self.names[first:]],
            [[grid.describe([i]), *map(text, knots[:, i])] for i in range(shown)],
            about_score
            + [f"and {grid.size - shown} more bins"] * (shown < grid.size)
            + [
                f"Bin edges of category {c}: {listing((f'{edge:g}' for edge in edges), 80)}"
                for c, edges in enumerate(self._inner.stored.bin_edges)
            ],
        )
