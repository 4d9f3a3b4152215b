"""What single backgrounds must have in every cell: `min_events`, and events of each main one.

A background is *main* in a cell if it is expected to give a fifth of the background there. The
expectation comes from its density model, since the cells that matter hold none of its events.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Array, divide
from ...binning.grid import Grid
from ...fit.description import matches
from ...histograms.by_dataset import SUMW, SUMW2
from ...histograms.dense import LeftOut, sums_above
from ...histograms.process_sums import ProcessSlices, ProcessSums
from ..problem.region import Region
from ..problem.simulation import Simulation
from .search import passes_guard

MAIN_SHARE = 0.2
#: In effective events under the variation that leaves fewest. A single event does not reach it.
_LEAST_OF_A_MAIN = 1.5
#: Without a density model, a process's share is averaged over so many of its events.
_EVENTS_IN_A_STRETCH = 10
#: Where no event was simulated, at most so many are expected, at 90% confidence.
_MOST_UNSEEN = 2.3


class Guard(NamedTuple):
    """A requirement on one background, or on those that a pattern matches."""

    name: str
    is_asked_for: bool
    least_events: float
    #: Σw, Σw² and a *need*, by fine bin and slice. It applies where the need adds up to over zero.
    rows: Array

    def waived(self, grid: Grid, is_by_bin: bool) -> Guard:
        """Returns it with no need in the bins where all scores together fail, as any cut would."""
        totals = grid.sum_fine_bins(self.rows).sum(axis=2)
        totals = totals[:, grid.parent_bins] if is_by_bin else totals.sum(axis=1, keepdims=True)
        need = self.rows[2:] * self.is_possible(totals)[:, None]
        return self._replace(rows=np.r_[self.rows[:2], need])

    def is_possible(self, totals: Array) -> Array:
        """Returns which sums of its rows have enough events, whether they need them or not."""
        return passes_guard(np.r_[totals[:2], np.ones_like(totals[:1])], self.least_events)


def guards_of(
    simulation: Simulation, min_events: Mapping[str, float], left_out: LeftOut, is_by_bin: bool
) -> list[Guard]:
    """Returns the guards on some folds. A pattern with 0 under `min_events` lifts the default.

    Unless `is_by_bin`, cells span many bins, and events that move along x stay in them.
    """
    sums = simulation.by_process(frozenset())
    names = [process.name for process in sums.processes]
    if not min_events and len(set(names)) < 2:
        return []
    raw = sums.without(left_out)

    nominal = [process.nominal for process in raw]
    fewest = [_under_worst_variation(sums, process, is_by_bin) for process in raw]
    return _guards(names, min_events, nominal, fewest, _expected(simulation, left_out, nominal))


def guards_on_events(
    region: Region, min_events: Mapping[str, float], left_out: LeftOut
) -> list[Guard]:
    """Returns the guards with a column for each kept event. The regression on the outputs tells
    what to expect, and only the nominal events count."""
    events = region.events
    assert events is not None
    assert region.combinations is not None
    places = np.flatnonzero(~events.is_signal)
    if not min_events and len(places) < 2:
        return []
    nominal = [events.weights(left_out) * (events.process == place) for place in places]
    density = region.combinations.recalibration(left_out).density(events.features, events.bin)[
        places
    ]
    expected = divide(density, density.sum(axis=0)) * np.abs(np.sum(nominal, axis=0)[SUMW])
    return _guards(
        [events.processes[k] for k in places], min_events, nominal, nominal, list(expected)
    )


def _guards(
    names: list[str],
    min_events: Mapping[str, float],
    nominal: list[Array],
    fewest: list[Array],
    expected: list[Array],
) -> list[Guard]:
    """Takes each background's Σw and Σw², those under its worst variation, and its expected Σw."""

    def added(values: list[Array], pattern: str) -> Array:
        matching = [v for v, name in zip(values, names, strict=True) if matches(name, [pattern])]
        return np.sum(matching, axis=0)

    occupied = np.sum(nominal, axis=0)[[SUMW2]] > 0
    guards = [
        Guard(pattern, True, least, np.r_[added(nominal, pattern), occupied])
        for pattern, least in min_events.items()
        if least and any(matches(name, [pattern]) for name in names)
    ]
    lifted = [pattern for pattern, least in min_events.items() if not least]
    for name in dict.fromkeys(names) if len(set(names)) > 1 else ():
        need = added(expected, name) - MAIN_SHARE * np.sum(expected, axis=0)
        if (need > 0).any() and not matches(name, lifted):
            guards.append(Guard(name, False, _LEAST_OF_A_MAIN, np.r_[added(fewest, name), [need]]))
    return guards


def _under_worst_variation(sums: ProcessSums, process: ProcessSlices, is_by_bin: bool) -> Array:
    """Returns Σw and Σw², with each block's Σw the least under any variation of the shape."""
    nominal = sums.by_block(process.nominal[SUMW])
    varied = nominal + process.shifts
    if not is_by_bin:
        nominal, varied = (values.sum(axis=-2, keepdims=True) for values in (nominal, varied))
    totals = varied.sum(axis=(1, 2), keepdims=True)
    shapes = np.where(totals > 0, divide(varied * nominal.sum(), totals), nominal)
    if len(sums.starts) == sums.dense.width and sums.layout.fine_bins == 1:
        # Some variation empties almost any thin slice. So take the least above each cut.
        least = -np.diff(sums_above(np.r_[shapes, nominal[None]]).min(axis=0))
        return np.stack([least, process.nominal[SUMW2]])
    kept = np.where(nominal > 0, divide(shapes, nominal), 1).min(axis=0, initial=1).clip(0)
    widths = np.diff(sums.starts, append=sums.dense.width)
    return np.stack([process.nominal[SUMW] * np.repeat(kept, widths, 1), process.nominal[SUMW2]])


def _expected(simulation: Simulation, left_out: LeftOut, raw: list[Array]) -> list[Array]:
    """Returns the yield that each background is expected to have, by fine bin and slice.

    One without a model follows the others, by a factor that is constant over a few of its events.
    """
    smoothed = [p.nominal for p in simulation.slices(frozenset(), left_out, left_out, False)]
    has_model = [False] * len(smoothed)
    if simulation.smoothable:
        has_model = [bool(s.density) for s in simulation.smoothers(frozenset(), left_out)]
    total = np.sum(smoothed, axis=0)[SUMW].clip(0)
    expected = []
    for (yields, variance), is_modelled, events in zip(smoothed, has_model, raw, strict=True):
        others = (total - yields).clip(0)
        weight = divide(variance.sum(), yields.sum())
        above = np.cumsum(divide(yields.clip(0), weight).sum(axis=0)[::-1])[::-1]
        stretch = (np.maximum(above - 1e-6, 0) // _EVENTS_IN_A_STRETCH).astype(np.intp)
        factors = divide(*(np.bincount(stretch, v.sum(axis=0)) for v in (yields.clip(0), others)))
        shape = others * factors[stretch]
        shape *= divide(yields.sum(axis=1).clip(0) + weight, shape.sum(axis=1) + weight)[:, None]
        if is_modelled:
            # Beyond its last event, the process keeps the share that the model gives it there.
            reached = np.flatnonzero(events[SUMW2].any(axis=0))
            nearest = np.arange(yields.shape[1]).clip(reached[0], reached[-1])
            excess = (others * divide(yields, others)[:, nearest] - yields).clip(0)
            shape = yields + excess * np.minimum(divide(_MOST_UNSEEN * weight, excess.sum()), 1)
        expected.append(shape)
    return expected
