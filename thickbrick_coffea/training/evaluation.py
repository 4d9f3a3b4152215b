"""How good any categorizer is on any sums (the paper's §3.4)."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, check_choice, check_positive, listing
from .._util.estimate import Estimate, number
from .._util.public import Public, unwrap, wrap
from .._util.summary import Summarised, Summary
from ..categorizer.by_region import by_region
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.asimov import asimov_q0
from ..fit.hypotheses import signal_in_words
from ..fit.model import FitModel
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    VARIANCES,
    YIELDS,
    DenseSums,
    merged_cells,
)
from ..histograms.training_sums import TrainingSums, trainable_sums
from ..samples.selection import OFF_AXIS
from .judging import Judged
from .objectives.distances import PAPER_DISTANCES
from .problem.events import on_one_score
from .problem.placement import cells_at, constant_in_fine_bins, to_slice_positions
from .problem.purity import smoothed_yields
from .problem.region import Region
from .sculpting import Sculpting, sculpting_of
from .signal_regions import for_the_model


@dataclass(frozen=True)
class CellYields:
    """What an `Evaluation` holds."""

    #: Shaped (quantity, bin, category).
    cells: Array
    #: Before any cut, shaped (quantity, bin).
    inclusive: Array
    exact: bool
    #: The sums that the cells come from, if they have slices.
    sliced: DenseSums | None
    #: If the categories have bins of their own, the first of the bins that each is merged with.
    first: Array | None = None
    #: What the signal is, in words.
    signal: str = signal_in_words(None)
    #: Gives the cuts in the whole fit, which takes long enough to be done only on demand.
    judged: Callable[[], Judged] | None = None
    #: Whether that fit is any more than these cells.
    has_more: bool = False

    @property
    def in_the_fit(self) -> Array:
        """The cells, with each run of merged bins added into its first."""
        return merged_cells(self.cells, self.first)


class Evaluation(Public[CellYields], Summarised):
    """What some cuts give on some sums. `achieved`, `errors` and `gain_over` are held out, and of
    the whole fit. The rest is of the first region's cells, without systematics, and is in sample
    if the cuts were trained on these sums."""

    @cached_property
    def _judged(self) -> Judged:
        if self._inner.judged is None:
            raise InputError("This has no held-out figures. Call evaluate on sums with slices.")
        return self._inner.judged()

    @property
    def achieved(self) -> Estimate | None:
        """The Z that the fit achieves on events that it has not seen. None for a measurement. Bins
        that `rebin` chose are the same for every fold here, unlike in training."""
        return None if self._judged.problem.analysis.measured else self._judged.figure().root()

    @property
    def errors(self) -> dict[str, Estimate]:
        """The achieved error on each measured parameter, or on each of several strengths."""
        names = self._judged.problem.analysis.of_interest
        return {name: self._judged.figure(name).error() for name in names}

    def gain_over(self, other: Self) -> Estimate | None:
        """Compares these cuts with others. Events that both treat alike cancel in the uncertainty.

        Args:
            other: From `evaluate`, with the same model. Its sums may be of another score or
                another x. The uncertainty then comes from the folds alone, and is itself rough.

        Returns:
            The achieved Z over the other's, less one; with `errors`, the geometric mean of the
            other's over these, less one. None if either achieves nothing.
        """
        if not isinstance(other, Evaluation):
            raise InputError("gain_over takes what evaluate returns. Evaluate the other cuts too.")
        return self._judged.gain_over(other._judged)

    @property
    def exact(self) -> bool:
        """False if the sums cannot tell just which events pass, so that cells are estimates."""
        return self._inner.exact

    @property
    def signal(self) -> Array:
        """The expected signal, shaped (bin, category)."""
        return self._inner.cells[SIGNAL]

    @property
    def background(self) -> Array:
        """The expected background, in the same shape."""
        return self._inner.cells[BACKGROUND]

    @property
    def background_variance(self) -> Array:
        """Its variance from MC statistics, Σw²."""
        return self._inner.cells[BACKGROUND_VARIANCE]

    @property
    def distances(self) -> dict[str, float]:
        """The paper's six distances, by name."""
        return _distances(self._inner.in_the_fit)

    @property
    def normalised_distances(self) -> dict[str, float]:
        """In the paper's normalisation, per expected event."""
        events = self._inner.inclusive[YIELDS].sum()
        values = self.distances
        return {d.name: float(d.normalisation * values[d.name] / events) for d in PAPER_DISTANCES}

    @cached_property
    def limits(self) -> dict[str, float]:
        """The distances for C → ∞, from the calibrated p. Raw labels would bias them upward."""
        if self._inner.sliced is None:
            raise InputError("The limit C → ∞ needs slices. Fill the sums without a categorizer.")
        dense = self._inner.sliced
        sums = dense.grid.sum_fine_bins(dense.total)
        return _distances(smoothed_yields(sums, dense.middles, dense.grid.divided(1)), signed=True)

    def significance(self, *, mc_statistics: bool = True) -> float:
        """The expected discovery significance.

        Args:
            mc_statistics: Whether the background's uncertainty from MC statistics counts.

        Returns:
            The Asimov Z of the cells that have a background, in the categorizer's `bin_edges`.
        """
        signal, background, _, variance, *_ = self._inner.in_the_fit
        return float(np.sqrt(asimov_q0(signal, background, variance * mc_statistics).sum()))

    @property
    def sculpting(self) -> list[Sculpting]:
        """By category: the `distance` of its background's shape from the uncut one, and `noise`."""
        return sculpting_of(self._inner.cells, self._inner.inclusive)

    def _summary(self) -> Summary:
        if self._inner.has_more:
            errors = [f"an error of {error} on {name}" for name, error in self.errors.items()]
            figures = listing([f"Z = {self.achieved}"] * bool(self.achieved) + errors, 10)
            return Summary(f"The fit achieves {figures}, for {self._judged.problem.in_words}")
        normalised = self.normalised_distances
        rows = [[name, number(v), number(normalised[name])] for name, v in self.distances.items()]
        note = "The cells are estimates: the sums cannot tell just which events pass these cuts."
        notes = ["This is in sample, if the cuts were trained on these sums."]
        notes += [] if self.exact else [note]
        title = (
            f"Z = {number(self.significance())} with MC statistics alone, for {self._inner.signal}"
        )
        return Summary(title, ["distance", "value", "normalised"], rows, notes)


def _distances(sums: Array, *, signed: bool = False) -> dict[str, float]:
    # A slice of the model whose events weigh less than nothing must cancel what its neighbours add.
    sign = np.sign(sums[BACKGROUND]) if signed else 1.0
    return {
        d.name: float((sign * d(sign * sums[SIGNAL], sign * sums[BACKGROUND])).sum())
        for d in PAPER_DISTANCES
    }


def by_category(region: Region, cuts: StoredThresholds, fold: int | None = None) -> Array:
    """Returns Σw of all signals and of the background, and then their Σw², in all folds or one."""
    dense = region.simulation(cuts.combination).dense(None)
    dense = dense if fold is None else replace(dense, folds=dense.folds[[fold]])
    return cell_yields(Thresholds(cuts), dense).cells[: VARIANCES.stop].sum(axis=1)


def all_cells(regions: Iterable[CellYields]) -> Array:
    """Returns the cells of a fit to some regions, shaped (quantity, cell)."""
    return np.concatenate([r.in_the_fit.reshape(len(r.cells), -1) for r in regions], axis=1)


def cell_yields(thresholds: Thresholds, dense: DenseSums) -> CellYields:
    """Returns the cells that some thresholds make of sliced sums."""
    positions = to_slice_positions(thresholds, dense)
    inclusive = dense.grid.sum_fine_bins(dense.total).sum(axis=-1)
    exact = bool(constant_in_fine_bins(thresholds, dense) and not (positions % 1).any())
    first = thresholds.stored.first_of_each_run(dense.grid)
    return CellYields(cells_at(dense, positions), inclusive, exact, dense, first)


def in_categories(dense: DenseSums, first: Array | None = None) -> CellYields:
    """Returns the cells of sums whose slices are the rejected events and then the categories."""
    total = dense.grid.sum_fine_bins(dense.total)
    return CellYields(total[..., 1:], total.sum(axis=-1), True, None, first)


def evaluate(
    categorizer: Categorizer | Mapping[str, Categorizer],
    sums: TrainingSums,
    *,
    signal_strength: float = 1.0,
    model: FitModel | None = None,
    hypothesis: str | None = None,
) -> Evaluation:
    """Judges any cuts on any sums with the same axes.

    Args:
        categorizer: Trained, or written down. With several signal regions, a dict of their cuts.
        sums: The simulation.
        signal_strength: A factor on the signal.
        model: The fit, as for `train`. Without one, only MC statistics count.
        hypothesis: Which one to fit, if the model has several. By default the first.

    Returns:
        An `Evaluation`: what the cuts achieve, and the yields of their cells.

    >>> sums = tb.TrainingSums.from_arrays(None, [0.2, 0.9, 0.9], [0, 0, 1], [9, 4, 6], axis=None)
    >>> tb.evaluate(tb.Categorizer(None, [0.5]), sums).distances["pearson"]
    9.0
    """
    strength = check_positive("signal_strength", signal_strength)
    given = by_region(categorizer, "evaluate")
    if not isinstance(sums := for_the_model(sums, model), TrainingSums):
        trainable_sums(sums)
    leading = unwrap(sums).layout.region
    cuts = {name or leading: unwrap(of_region) for name, of_region in given.items()}
    if (first := next(iter(cuts))) != leading:
        check_choice("region", first, sums.regions)
    cells = _cells_of(cuts[first], sums.regions.get(first, sums), strength)
    judged = partial(Judged, cuts, sums, model, hypothesis, strength) if cells.sliced else None
    has_more = model is not None or len(cuts) > 1
    signal = signal_in_words(None, strength)
    return wrap(Evaluation, replace(cells, signal=signal, judged=judged, has_more=has_more))


def _cells_of(thresholds: Thresholds, sums: TrainingSums, strength: float) -> CellYields:
    filled_with = unwrap(sums).layout.categorizer
    if filled_with is not None and filled_with.digest() == thresholds.stored.digest():
        unwrap(sums).dense.require_both_classes()
        first = filled_with.first_of_each_run(unwrap(sums).layout.grid)
        return in_categories(unwrap(sums).dense.scaled(strength), first)
    trainable_sums(sums, or_outputs=True)
    stored, inner = on_one_score(thresholds.stored, unwrap(sums))
    thresholds = Thresholds(stored)
    dense = inner.dense
    grid = thresholds.grid
    pairs = zip(grid.components, dense.grid.components, strict=False)
    ends = [
        (a.edges[0] - b.edges[0], b.edges[-1] - a.edges[-1])
        for a, b in pairs
        if a.edges and b.edges
    ]
    within_the_sums = all(min(pair) >= 0 for pair in ends)
    if dense.grid.clamp and grid.components and not grid.clamp:
        # The categorizer rejects the events that the sums have moved onto the axis.
        known = within_the_sums and inner.keeps_clamped_apart
        dense = inner.dense_of(with_clamped=False) if within_the_sums else dense
    elif dense.grid.clamp:
        known = within_the_sums
    else:
        off_axis = any(OFF_AXIS in counts for counts in sums.cutflow.values())
        known = not (ends and off_axis) or (within_the_sums and not grid.clamp)
    cells = cell_yields(thresholds, dense.scaled(strength))
    return replace(cells, exact=cells.exact and known)
