"""A problem in the linear form that the search for cuts and the held-out figures need.

The *rows* of a cell or a slice are the signal, the background and its variance; then each signal,
if there are several, or the derivative in each measured parameter; and then the derivative of the
expected events in each nuisance parameter.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._util.arrays import Array, divide
from ...binning.grid import Grid
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...histograms.artificial_folds import smooth_ratios
from ...histograms.by_dataset import SUMW, SUMW2
from ...histograms.dense import BACKGROUND, SIGNAL, YIELDS, LeftOut, merged_cells, score_as_p
from ...histograms.process_sums import ProcessSlices, ProcessSums
from ...histograms.yields import RegionYields, Yields
from ...samples.records import NOMINAL
from .placement import cells_at, to_slice_positions
from .problem import Analysis, Problem, Signal
from .purity import smoothed_yields
from .region import Region
from .simulation import Processes, Simulation

#: The background's row after `SIGNAL` and `BACKGROUND`.
MC_VARIANCE = 2
#: Those three, and all that follow them.
YIELD_ROWS, FURTHER_ROWS = slice(0, 3), slice(3, None)
#: A thin bin's yield is averaged with its neighbours', over about so many simulated events.
_EVENTS_IN_A_WINDOW = 200
#: In simulated events. The background of a microcell is known from many bins.
_FLOOR, _FLOOR_OF_MICROCELLS = 0.5, 0.05
#: The models take nearby events to weigh alike. Where they do not, the raw sums know better.
_LEAST_RAW_SHARE = 0.2
#: If the density models need a greater share of the raw sums, s / b is modelled in their place.
_MOST_MISFIT = 0.2


class _Processes(NamedTuple):
    """Some processes together, as they are normalised."""

    #: Σw and Σw².
    nominal: Array
    #: The derivatives in the measured parameters, and in the nuisance parameters if they count.
    measured: Array
    jacobian: Array


def single_signals(problem: Problem) -> list[Signal]:
    """Returns the hypotheses of a problem, or the signal of each of its strengths."""
    analysis = problem.analysis
    if not analysis.strengths:
        return list(problem.signals)
    members = (analysis.signal_processes(names) for names in analysis.model.signals.values())
    return [Signal(processes, problem.signal.strength) for processes in members]


def _rows(problem: Problem, summed: Callable[[str, Processes], _Processes]) -> Array:
    """Returns the rows, given a function that adds up the processes of a role."""
    (background, variance), measured, jacobian = summed("background", None)
    signals = []
    for processes, strength in single_signals(problem):
        signal = summed("signal", processes)
        signals.append(strength * signal.nominal[SUMW])
        measured = measured + strength * signal.measured
        if len(signal.jacobian):
            jacobian = jacobian + strength * signal.jacobian
    separate = signals if len(signals) > 1 else measured
    return np.array([sum(signals), background, variance, *separate, *jacobian])


def _parameters_of(analysis: Analysis, role: str) -> int:
    """A signal's uncertainties do not change a discovery, and hardly the best cuts for a limit."""
    return len(analysis.jacobian.names) if role == "background" or analysis.of_interest else 0


def _added(parts: Iterable[_Processes], sizes: Iterable[int], shape: tuple[int, ...]) -> _Processes:
    total = _Processes(*(np.zeros((size, *shape)) for size in sizes))
    for part in parts:
        for running, values in zip(total, part, strict=True):
            running += values.reshape(running.shape)
    return total


def _measured(analysis: Analysis, process: Yields) -> Array:
    """Returns a process's derivative in each measured parameter, or in its square."""
    terms = process.terms(analysis.parameters)
    zero = np.zeros_like(process.sums[NOMINAL][SUMW])
    leading = analysis.parameters.leading_terms(analysis.quadratic)
    return np.array([terms.get(term, zero) for term in leading])


def rows_of_cells(problem: Problem, region: RegionYields) -> Array:
    """Returns the rows of some yields, shaped (row, cell). The bins run fastest."""
    analysis = problem.analysis

    def summed(role: str, names: Processes) -> _Processes:
        parameters = _parameters_of(analysis, role)
        parts = (
            _Processes(
                process.sums[NOMINAL],
                _measured(analysis, process),
                analysis.jacobian(region, process) if parameters else np.zeros(0),
            )
            for process in region.yields
            if process.role == role and (names is None or process.process in names)
        )
        sizes = 2, len(analysis.measured), parameters
        return _added(parts, sizes, (region.categories * region.grid.size,))

    return _rows(problem, summed)


def _by_slice(
    analysis: Analysis,
    sums: ProcessSums,
    blocks: RegionYields,
    place: int,
    slices: ProcessSlices,
    parameters: int,
) -> _Processes:
    """Returns one process by fine bin and slice. `place` is where it stands among the `blocks`."""
    process = blocks.yields[place]
    nominal = slices.nominal
    shifts = dict(zip(sums.processes[place].terms, slices.terms, strict=True))
    sampled = sorted(analysis.parameters.variations & sums.processes[place].shifts.keys())
    by_block = [process.shifts[name] for name in sampled]
    by_block += list(analysis.jacobian(blocks, process)) if parameters else []
    spread = sums.by_slice(np.swapaxes(by_block, 1, 2), nominal[SUMW]) if by_block else nominal[:0]
    shifts |= dict(zip(sampled, spread, strict=False))
    varied = {name: (nominal[SUMW] + shift)[None] for name, shift in shifts.items()}
    measured = _measured(
        analysis, Yields(process.process, process.role, varied | {NOMINAL: nominal})
    )
    return _Processes(nominal, measured, spread[len(sampled) :])


def rows_of_slices(
    problem: Problem,
    simulation: Simulation,
    left_out: LeftOut,
    unseen: LeftOut | None,
    nuisances: bool,
) -> Array:
    """Returns the rows of `Simulation.slices`, shaped (row, fine bin, slice)."""
    analysis = problem.analysis

    def summed(role: str, names: Processes) -> _Processes:
        parameters = _parameters_of(analysis, role) if nuisances else 0
        key = role, names, left_out, unseen, parameters, analysis.quadratic
        if key not in simulation.derived:
            signals = names if role == "signal" else frozenset()
            sums = simulation.by_process(signals)
            slices = simulation.slices(signals, left_out, unseen, shifts=parameters > 0)
            blocks = sums.in_blocks(slices, fine=True)
            parts = (
                _by_slice(analysis, sums, blocks, place, slices[place], parameters)
                for place, process in enumerate(sums.processes)
                if process.role == role
            )
            sizes = 2, len(analysis.measured), parameters
            simulation.derived[key] = _added(parts, sizes, sums.dense.total.shape[1:])
        processes: _Processes = simulation.derived[key]
        return processes

    return _rows(problem, summed)


def rows_for_a_search(
    problem: Problem, simulation: Simulation, left_out: LeftOut, purity: str | None, nuisances: bool
) -> Array:
    """Returns the rows by fine bin and slice, with the yields that a `purity` of `train` asks for,
    and with each dip turned into a peak."""
    is_raw = purity in ("labels", "score")
    rows = rows_of_slices(problem, simulation, left_out, None if is_raw else left_out, nuisances)
    signals = single_signals(problem)
    places = range(len(rows))[FURTHER_ROWS][: len(signals)] if len(signals) > 1 else [SIGNAL]
    for row, (processes, strength) in zip(places, signals, strict=True):
        dense = simulation.dense(processes)
        sums = dense.without(left_out)
        rows[row, simulation.dips(processes)] *= -1
        yields = np.array([rows[row] / strength, rows[BACKGROUND]])
        if purity == "score":
            yields = score_as_p(sums, simulation.training_ratio or 1.0)[YIELDS]
        elif (
            not is_raw
            and len(signals) == 1
            and simulation.misfit(processes, left_out) > _MOST_MISFIT
        ):
            yields = smoothed_yields(sums, dense.middles, dense.grid.fine_bins)
        if purity is None:
            yields += _LEAST_RAW_SHARE * (sums[YIELDS] - yields)
        rows[row] = strength * yields[SIGNAL]
        rows[BACKGROUND] = yields[BACKGROUND] if len(signals) == 1 else rows[BACKGROUND]
    rows[SIGNAL] = rows[list(places)].sum(axis=0)
    return rows


def rows_beside_truth(problem: Problem, simulation: Simulation, left_out: LeftOut) -> Array:
    """Returns the rows without the noise that moving an edge could avoid, and the raw rows."""
    raw = rows_of_slices(problem, simulation, left_out, None, nuisances=True)
    background = [BACKGROUND, MC_VARIANCE]
    nominal = raw[background]
    # The density models are biased over long stretches, so they only give the shape nearby.
    model = rows_of_slices(problem, simulation, left_out, left_out, nuisances=False)[background]
    nearby = model * divide(*gaussian_filter1d([nominal, model], 1.0))
    is_noise = (nearby - nominal)[SUMW] ** 2 <= 4 * np.maximum(nearby, nominal)[SUMW2]
    nearby = np.where(is_noise, nearby, nominal)
    shifts = smooth_ratios(nominal, raw[FURTHER_ROWS]) * nearby[SUMW]
    return np.array([np.r_[raw[:BACKGROUND], nearby, shifts], raw])


def rows_of_cuts(
    problem: Problem, region: Region, cuts: StoredThresholds, left_out: LeftOut, with_raw: bool
) -> Array:
    """Returns the smoothed rows of the cells that some cuts make of a region, or those of
    `rows_beside_truth`. They are shaped (one or both kinds, row, cell)."""
    simulation = region.simulation(cuts.combination)
    dense = simulation.dense(problem.processes)
    if with_raw:
        both = rows_beside_truth(problem, simulation, left_out)
    else:
        both = rows_of_slices(problem, simulation, left_out, left_out, nuisances=True)[None]
    cells = cells_at(dense, to_slice_positions(Thresholds(cuts), dense), np.concatenate(both))
    cells = merged_cells(cells, cuts.first_of_each_run(region.grid)).reshape(*both.shape[:2], -1)
    return cells[..., cells[0].any(axis=0)]


def rows_of_finest(problem: Problem, region: Region, left_out: LeftOut) -> Array:
    """Returns the rows of a region's very many categories. Some of these cells hold no simulated
    background and would seem to tell everything, so each gets a part of an event."""
    rows = rows_of_cells(problem, region.finest(left_out))
    by_bin = rows.reshape(len(rows), -1, region.grid.size)
    event = divide(by_bin[MC_VARIANCE].sum(axis=0), by_bin[BACKGROUND].sum(axis=0))
    by_bin[BACKGROUND] += event * (_FLOOR_OF_MICROCELLS if region.events else _FLOOR)
    # A function has no MC errors.
    by_bin[MC_VARIANCE] *= not problem.analysis.has_function
    return rows


def evening_out(sums: Array, grid: Grid) -> Array:
    """Returns the factors that take the noise out of each bin's yield, given its Σw and Σw²."""
    totals = grid.along_x(sums.sum(axis=-1))
    edges = np.array(grid.x.edges)
    events = divide(np.maximum(totals[SUMW], 0) ** 2, totals[SUMW2])
    bins = np.arange(grid.x.size)
    reach = grid.x.size // 15
    evened = []
    for yields, counts in zip(totals[SUMW], events, strict=True):
        # Distances are counted in simulated events, so that a well-filled bin stands alone.
        places = np.cumsum(counts) - counts / 2
        low, high = np.searchsorted(places, places + _EVENTS_IN_A_WINDOW * np.c_[[-0.5, 0.5]])
        half = np.minimum(np.minimum(bins - low, high - 1 - bins), reach)
        running = np.r_[0, np.cumsum(yields)]
        low, high = bins - half, bins + half + 1
        evened.append((running[high] - running[low]) / (edges[high] - edges[low]) * np.diff(edges))
    factors = np.where(totals[SUMW] > 0, divide(evened, totals[SUMW]), 1)
    return grid.from_along_x(factors).clip(0.1, 10)[:, None]
