"""A problem on thin slices of the score, in the linear form that the search for cuts needs."""

from typing import NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from ..binning.grid import Grid
from ..categorizer.combination import Combination
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    SIGNAL_VARIANCE,
    DenseSums,
    LeftOut,
)
from ..histograms.process_sums import ProcessSums
from ..histograms.yields import RegionYields, Yields
from ..samples.records import NOMINAL
from .problem import Problem, Signal
from .region import Region

#: The row of the background's MC variance.
VARIANCE = 2
#: A thin bin's yield is averaged with its neighbours', over about so many simulated events.
_EVENTS_IN_A_WINDOW = 60
#: In simulated events. The background of a microcell is known from many bins.
_FLOOR, _FLOOR_OF_MICROCELLS = 0.5, 0.05


class SlicedSums(NamedTuple):
    """The *rows* are the signal, the background and its variance; then each signal, if there are
    several, or the derivative in each measured parameter; and then the derivative of the expected
    events in each nuisance parameter."""

    #: On the bins that the rows have.
    dense: DenseSums
    #: The raw sums of the folds in use.
    raw: Array
    #: Shaped (row, bin, slice).
    rows: Array
    #: The same rows for the cells of the other regions, shaped (row, cell).
    fixed: Array
    #: How many rows hold single signals, or measured parameters.
    signals: int
    #: The precision of each nuisance parameter's constraint.
    prior: Array


def _single_signals(problem: Problem) -> list[Signal]:
    analysis = problem.analysis
    if not analysis.strengths:
        return list(problem.signals)
    members = (analysis.signal_processes(names) for names in analysis.model.signals.values())
    return [Signal(processes, problem.signal.strength) for processes in members]


def sliced_sums(
    problem: Problem,
    region: Region,
    combination: Combination | None,
    left_out: LeftOut,
    purity: str | None,
    *,
    nuisances: bool,
    by_fine_bin: bool,
    even_out: bool,
) -> SlicedSums:
    """Returns the rows of some folds. `even_out` takes the noise out of each bin's total too."""
    analysis = problem.analysis
    simulation = region.simulation(combination)
    signals = _single_signals(problem)
    present = signals[0].processes if len(signals) == 1 else None
    estimates = simulation.purity(present, by_fine_bin)
    sums = estimates.sums(purity, left_out)

    def yields_of(signal: Signal) -> Array:
        alone = simulation.purity(signal.processes, by_fine_bin)
        if not alone.dense.without(left_out)[SIGNAL_VARIANCE].any():
            return np.zeros_like(sums[SIGNAL])
        smoothed = sums if signal.processes == present else alone.sums(purity, left_out)
        yields = smoothed[SIGNAL]
        if signal.processes != present and purity not in ("labels", "score"):
            # On the shared background, so that noise in it cancels in s / b.
            shape = np.abs(sums[BACKGROUND]) * np.exp(
                alone.log_ratio(purity, left_out).clip(-99, 99)
            )
            yields = shape * divide(yields.sum(axis=1), shape.sum(axis=1))[:, None]
        if even_out:
            yields = yields * _evening_out(
                smoothed[[SIGNAL, SIGNAL_VARIANCE]], estimates.dense.grid
            )
        return signal.strength * yields

    by_signal = [yields_of(signal) for signal in signals]
    background = sums[[BACKGROUND, BACKGROUND_VARIANCE]]
    if even_out:
        background = background * _evening_out(background, estimates.dense.grid)
    separate = len(signals) if len(signals) > 1 else 0
    rows = np.array([sum(by_signal), *background, *by_signal[:separate]])
    if analysis.measured:
        separate = len(analysis.measured)
        columns = _measured_by_slice(problem, simulation.by_process(present), left_out)
        rows = np.concatenate(
            [rows, columns if by_fine_bin else region.grid.sum_fine_bins(columns)]
        )
    raw = estimates.dense.without(left_out)
    if not nuisances:
        return SlicedSums(estimates.dense, raw, rows, rows[:, :0, 0], separate, np.zeros(0))

    by_process = simulation.by_process(present)
    if purity == "labels":
        blocks = by_process.in_blocks(by_process.without(left_out))
    else:
        blocks = by_process.in_blocks(simulation.smoothed(present, left_out, left_out))
    slopes = np.zeros((len(analysis.jacobian.names), *rows.shape[1:]))
    # The signal's uncertainties do not change a discovery, and hardly the best cuts for a limit.
    for role, row in {"background": BACKGROUND, "signal": SIGNAL}.items():
        if role == "background" or analysis.of_interest:
            ratios = _relative_slopes(problem, blocks, role)
            slopes += _on_slices(ratios, rows[row], estimates.dense.middles, by_process.starts)
    others = [rows_of_cells(problem, uncut) for uncut in analysis.uncut_regions(left_out)]
    rows = np.concatenate([rows, slopes])
    fixed = np.concatenate([rows[:, :0, 0], *others], axis=1)
    return SlicedSums(estimates.dense, raw, rows, fixed, separate, analysis.jacobian.prior)


def _measured(problem: Problem, process: Yields) -> Array:
    """Returns a process's derivative in each measured parameter, or in its square."""
    analysis = problem.analysis
    terms = process.terms(analysis.parameters)
    zero = np.zeros_like(process.sums[NOMINAL][SUMW])
    leading = analysis.parameters.leading_terms(analysis.quadratic)
    strength = problem.signal.strength if process.role == "signal" else 1.0
    return strength * np.array([terms.get(term, zero) for term in leading])


def _measured_by_slice(problem: Problem, sums: ProcessSums, left_out: LeftOut) -> Array:
    """Returns `_measured` of all processes together, shaped (parameter, fine bin, slice)."""
    widths = np.diff(sums.starts, append=sums.dense.width)
    columns = []
    for process, (nominal, by_block, by_slice) in zip(
        sums.processes, sums.without(left_out), strict=True
    ):
        shifts = dict(zip(process.terms, by_slice, strict=True))
        for name, shift in zip(process.shifts, by_block, strict=True):
            if name in problem.analysis.parameters.variations:
                ratios = divide(shift, sums.by_block(nominal[SUMW]))[None]
                (spread,) = _on_slices(ratios, nominal[SUMW], sums.dense.middles, sums.starts)
                # Events may move into a block that has no nominal one.
                rest = (shift - sums.by_block(spread)) / widths
                shifts[name] = spread + np.repeat(rest, widths, axis=1)
        varied = {name: (nominal[SUMW] + shift)[None] for name, shift in shifts.items()}
        columns.append(
            _measured(problem, Yields(process.name, process.role, varied | {NOMINAL: nominal}))
        )
    return np.sum(columns, axis=0)


def _relative_slopes(problem: Problem, blocks: RegionYields, role: str) -> Array:
    """Returns each parameter's effect over the yield, shaped (parameter, bin, block)."""
    processes = [process for process in blocks.yields if process.role == role]
    slopes = sum(problem.analysis.jacobian(blocks, process) for process in processes)
    nominal = sum(process.sums[NOMINAL][SUMW] for process in processes)
    # Where negative weights nearly cancel a block's yield, the ratio means nothing.
    return divide(slopes, nominal).clip(-2, 2).swapaxes(1, 2)


def _on_slices(ratios: Array, yields: Array, logits: Array, starts: Array) -> Array:
    """Returns the yields times the ratios, which run straight between the centres of blocks."""
    weight = np.abs(yields) + 1e-12 * np.abs(yields).max() + 1e-300
    centres = np.add.reduceat(weight * logits, starts, -1) / np.add.reduceat(weight, starts, -1)
    places = np.array([np.interp(logits, row, np.arange(len(starts))) for row in centres])
    below = places.astype(np.intp)
    bins = np.arange(len(yields))[:, None]
    lower = ratios[:, bins, below]
    upper = ratios[:, bins, np.minimum(below + 1, len(starts) - 1)]
    return (lower + (places - below) * (upper - lower)) * yields


def rows_of_cells(problem: Problem, region: RegionYields) -> Array:
    """Returns the rows of another region, whose cuts are not being moved."""
    signals = _single_signals(problem)
    jacobian = problem.analysis.jacobian
    cells = region.categories * region.grid.size
    by_signal = np.zeros((len(signals), cells))
    background = np.zeros((2, cells))
    slopes = np.zeros((len(jacobian.names), cells))
    measured = np.zeros((len(problem.analysis.measured), cells))
    for process in region.yields:
        nominal = process.sums[NOMINAL].reshape(2, cells)
        if len(measured):
            measured += _measured(problem, process).reshape(-1, cells)
        if process.role == "background":
            background += nominal
            slopes += jacobian(region, process).reshape(-1, cells)
            continue
        if problem.analysis.of_interest:
            slopes += problem.signal.strength * jacobian(region, process).reshape(-1, cells)
        for row, (processes, strength) in enumerate(signals):
            if processes is None or process.process in processes:
                by_signal[row] += strength * nominal[SUMW]
    separate = by_signal if len(signals) > 1 else measured
    return np.concatenate([[by_signal.sum(axis=0)], background, separate, slopes])


def rows_of_finest(problem: Problem, region: Region, left_out: LeftOut) -> Array:
    """Returns the rows of a region's very many categories. Some of these cells hold no simulated
    background and would seem to tell everything, so each gets a part of an event."""
    rows = rows_of_cells(problem, region.finest(left_out))
    by_bin = rows.reshape(len(rows), -1, region.grid.size)
    event = divide(by_bin[VARIANCE].sum(axis=0), by_bin[BACKGROUND].sum(axis=0))
    by_bin[BACKGROUND] += event * (_FLOOR_OF_MICROCELLS if region.events else _FLOOR)
    # A function has no MC errors.
    by_bin[VARIANCE] *= not problem.analysis.has_function
    return rows


def _evening_out(sums: Array, grid: Grid) -> Array:
    """Returns the factors that take the noise out of each bin's yield, given its Σw and Σw²."""
    totals = grid.along_x(sums.sum(axis=-1))
    widths = np.diff(grid.x.edges)
    events = divide(np.maximum(totals[SUMW], 0) ** 2, totals[SUMW2])
    # Distances are counted in simulated events, so that a well-filled bin stands alone.
    places = np.cumsum(events, axis=-1) - events / 2
    near = np.exp(-0.5 * ((places[..., None] - places[:, None]) / _EVENTS_IN_A_WINDOW) ** 2)
    bins = np.arange(len(widths))
    near *= np.exp(-0.5 * ((bins - bins[:, None]) / (len(widths) / 25)) ** 2)
    evened = (near @ totals[SUMW, ..., None])[..., 0] / (near @ widths) * widths
    factors = np.where(totals[SUMW] > 0, divide(evened, totals[SUMW]), 1)
    return grid.from_along_x(factors).clip(0.1, 10)[:, None]
