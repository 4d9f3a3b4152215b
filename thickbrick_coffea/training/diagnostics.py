"""The notes and warnings of a training: what a physicist should know about its cuts."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import listing
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..cuts.search import CellRequirements
from ..fit.channels import Channels
from ..fit.description import matches
from ..fit.expected import ExpectedFit, describe_fits
from ..histograms.by_dataset import SUMW2
from ..histograms.dense import (
    BACKGROUND,
    BACKGROUND_VARIANCE,
    SIGNAL,
    VARIANCES,
    YIELDS,
    cell_sums,
    merged_cells,
    sums_above,
)
from ..histograms.score_sums import ScoreSums
from ..histograms.yields import RegionYields, Yields
from ..objectives.distances import rewards_signal
from ..paper.lloyd_runs import reassigned_share
from ..problem.calibration import PurityCurves
from ..problem.placement import to_slice_positions
from ..problem.problem import Analysis, Problem
from ..problem.region import Region
from ..samples.records import NOMINAL
from .evaluation import CellYields
from .optimise import Optimiser
from .options import EFFICIENCY, FLAT, Options
from .sculpting import sculpting_of, shape_distance
from .selection import Training

#: As Jensen–Shannon distances.
_NOTABLE_SCULPTING = 0.1
_STRONG_SCULPTING = 0.2
_WORTH_REBINNING = 0.03


def about_region(training: Training, place: int, cells: CellYields) -> tuple[list[str], list[str]]:
    """Returns the notes and the warnings on the cells that the chosen cuts make of one region."""
    problem = training.problem
    region = problem.analysis.regions[place]
    options = training.by_region[place]
    has_function = problem.analysis.has_function
    remarks = [(about_order(training, place), list[str]())]
    # A fit with a function needs no single cell.
    if not has_function:
        wanted = options.counts(training.categories[place]) + options.frozen_categories
        remarks.append(about_cells(cells, wanted, options.requirements, region.grid))
        remarks.append(about_sculpting(cells))
        remarks.append((about_rebinning(training, place, cells), []))
    if options.requirements.min_events:
        yields = problem.yields(region, training.cuts(training.chosen)[place], (), None)
        remarks.append(about_processes(options.requirements, yields, not has_function))
    notes = [text for texts, _ in remarks for text in texts]
    warnings = [text for _, texts in remarks for text in texts]

    if options.smooth and region.grid.subdivisions < 4 and not has_function:
        notes.append("Figures for curves are rough unless the sums have subdivisions=4 or more.")
    if (dips := region.simulation(region.plain_score).dips(problem.processes)).any():
        bins = region.grid.describe(np.unique(region.grid.parent_bins[dips]))
        notes.append(
            f"The signal is negative in {bins}. The fit keeps that sign, but the search for cuts, "
            "in_sample and the figures without systematics take the dip as a peak of equal size."
        )
    if options.purity == "score":
        estimates = region.simulation(None).purity(problem.processes, False)
        warnings += PurityCurves(estimates, "score").warnings
    if region.events:
        notes += region.events.notes
        if not (training.baseline.by_region[place].usual_score or problem.analysis.measured):
            notes.append("The flat cuts are those on the combined score.")
    return notes, warnings


def about_cells(
    yields: CellYields, wanted: Array | int, requirements: CellRequirements, grid: Grid
) -> tuple[list[str], list[str]]:
    """Returns notes on the bins that could not have all their categories, and warnings."""
    filled = (yields.cells[BACKGROUND_VARIANCE] > 0).sum(axis=1)
    broken = requirements.broken(yields.in_the_fit).any(axis=1)
    occupied = yields.inclusive[VARIANCES].any(axis=0)
    rejected = occupied & ~yields.cells[VARIANCES].any(axis=(0, 2))
    hopeless = rejected & requirements.broken(yields.inclusive)
    fewer = (filled < wanted) & occupied & ~broken & ~rejected & (yields.first is None)

    def naming(text: str, bins: Array | np.bool_) -> list[str]:
        names = grid.describe(np.flatnonzero(bins), most=grid.size if grid.size <= 60 else 30)
        return [text.replace("{}", names)] if bins.any() else []

    notes = naming(
        "These bins have too little background for all categories, so they use fewer, and the "
        "others stay empty: {}.",
        fewer,
    )
    notes += naming("These bins hold no simulation, so nothing shows where to cut: {}.", ~occupied)
    background = yields.in_the_fit[BACKGROUND]
    if few := int(((background > 0) & (background < 1)).sum()):
        notes.append(
            f"{few} cell(s) expect under one background event, where the asymptotic Z is only a "
            "guide. min_background sets a floor."
        )
    notes += naming("In these bins, all events are rejected: {}.", rejected & ~hopeless)
    warnings = naming(
        "No cell of these bins can meet the requirements, so all their events are rejected: {}. "
        "Widen them, or loosen the requirements.",
        hopeless,
    )
    warnings += naming(
        "These bins fail the requirements even so, since their events cannot be merged further or "
        "rejected: {}. Widen them, loosen the requirements, or pass reject=True.",
        broken,
    )
    return notes, warnings


def about_processes(
    requirements: CellRequirements, yields: RegionYields, is_by_bin: bool
) -> tuple[list[str], list[str]]:
    """Returns a note on the bins in which no cut can leave enough events of a process, and a
    warning on other cells that have too few."""
    backgrounds = [process for process in yields.yields if process.role == "background"]
    first = yields.grid.first_of_each_run(yields.bin_edges) if yields.bin_edges else None

    def in_the_fit(processes: Iterable[Yields]) -> Array:
        zero = np.zeros((2, yields.grid.size, yields.categories))
        cells = sum((process.sums[NOMINAL].swapaxes(1, 2) for process in processes), zero)
        return merged_cells(cells, first) if is_by_bin else cells.sum(axis=1, keepdims=True)

    occupied = in_the_fit(backgrounds)[SUMW2] > 0
    notes = []
    warnings = []
    for pattern, least in requirements.min_events.items():
        cells = in_the_fit(
            process for process in backgrounds if matches(process.process, [pattern])
        )
        enough = CellRequirements(0.0, least**-0.5).admit
        failing = (occupied & ~enough(*cells)).any(axis=1)
        possible = enough(*cells.sum(axis=2)) if first is None else enough(*cells.sum(axis=(1, 2)))
        lack = f"under {least:g} simulated events of {pattern!r}"
        if (bins := np.flatnonzero(failing & ~possible)).size:
            where = yields.grid.describe(bins)
            notes.append(f"min_events is waived where all scores together have {lack}: {where}.")
        if (bins := np.flatnonzero(failing & possible)).size:
            warnings.append(
                f"Some cells have {lack}, since these cuts cannot follow min_events exactly: "
                f"{yields.grid.describe(bins)}. Ask for more, or use steps on one score."
            )
    return notes, warnings


def about_sculpting(yields: CellYields) -> tuple[list[str], list[str]]:
    """Returns a note on the categories whose background changes shape, and a warning on those in
    which it becomes like the signal's."""
    signal, inclusive = np.maximum(yields.inclusive[YIELDS], 0)
    before = shape_distance(inclusive, signal)
    changed: list[int] = []
    like_signal: list[int] = []
    for category, (distance, noise) in enumerate(sculpting_of(yields.cells, yields.inclusive)):
        if distance < max(5 * noise, _NOTABLE_SCULPTING):
            continue
        after = shape_distance(np.maximum(yields.cells[BACKGROUND, :, category], 0), signal)
        is_strong = distance > _STRONG_SCULPTING and after < before - _STRONG_SCULPTING / 2
        (like_signal if is_strong else changed).append(category)
    mend = 'To leave the shape as it is, train with method="constant_efficiency".'
    note = f"The cuts change the shape of the background in category {listing(changed)}. {mend}"
    warning = (
        f"The cuts sculpt the background of category {listing(like_signal)}: its shape becomes "
        f"like the signal's. The fit then depends on the simulation having that shape right. {mend}"
    )
    return [note] if changed else [], [warning] if like_signal else []


def about_order(training: Training, place: int) -> list[str]:
    """Returns a note if no candidate has its categories in the order of their S/B."""
    if training.trained(training.chosen)[place].ordered:
        return []
    return [
        "S/B does not rise from each category to the next, with any cuts that were tried. The "
        "score hardly tells them apart: use fewer, or check that it rises with the signal."
    ]


def about_rebinning(training: Training, place: int, yields: CellYields) -> list[str]:
    """Returns a note if wider bins would gain much. It is a quick estimate, in sample."""
    options = training.by_region[place]
    analysis = training.problem.analysis
    region = analysis.regions[place]
    special = options.rebin or options.smooth or any(options.regional) or options.split
    plain = region.events is None and rewards_signal(options.distance)
    if special or not plain or region.grid.smooth_axis is None:
        return []
    cells = yields.cells
    # Only cells near their limits can be held back by the requirements.
    if options.requirements.admit(cells[BACKGROUND] / 3, cells[BACKGROUND_VARIANCE] / 3).all():
        return []
    quick = replace(options, method=EFFICIENCY, rebin=True, mc_statistics=True, purity=None)
    wider = Optimiser(training.problem, region, quick, training.categories[place], ())(EFFICIENCY)
    if len(analysis.regions) > 1:
        # The trained cuts' objective counts the other regions too, so it cannot be compared.
        narrow = replace(quick, rebin=False)
        rivals = [Optimiser(training.problem, region, narrow, training.categories[place], ())(FLAT)]
    else:
        rivals = training.baseline.trained(FLAT)[:1]
        rivals += [] if options.is_the_papers else training.trained(training.chosen)
    as_they_are = max(rival.objective / rival.share for rival in rivals)
    gain = np.expm1(min(wider.objective / wider.share - as_they_are, 10) / 2)
    if not gain > _WORTH_REBINNING:
        return []
    return [
        f"The requirements on each cell cost about {gain:.0%} of the sensitivity, because the bins "
        "are thin. Train with rebin=True to choose wider ones."
    ]


def about_fit(
    analysis: Analysis, channels: Channels, fit: ExpectedFit, is_flat: bool
) -> tuple[list[str], list[str]]:
    """Returns notes on the fit that the cuts were trained for, and warnings."""
    repairs = [note for note in channels.notes if note.startswith(("Smoothed", "The "))]
    notes = [note for note in repairs if "of a scan" not in note]
    notes += describe_fits(fit.background_fits)
    model = analysis.model
    layouts = [region.sums.layout for region in analysis.regions]
    if analysis.has_function and not is_flat and layouts[0].grid.subdivisions < 4:
        notes.append("Curves need sums with subdivisions=4 or more, to be placed and judged well.")
    if model.blind_window:
        notes.append(
            "No spurious signal can be seen within the blind window. Check on simulation that the "
            "score does not make the background peak there."
        )
    if not (layouts[0].variations or analysis.of_interest or model.hypotheses):
        notes.append("The sums hold no variations. To count them, fill with variations=True.")
    if uncut := [region.name for region in analysis.uncut_regions(()) if not region.control]:
        notes.append(f"The other signal regions count as one category each: {listing(uncut)}.")
    most = model.max_spurious_signal
    failing = [name for name, function in fit.background_fits.items() if not function.passes(most)]
    warning = (
        f"The background function finds a spurious signal of over {most:g} times the error on μ in "
        f"{listing(failing)}. Fill the sums with more subdivisions, raise its degree, or narrow "
        "the axis."
    )
    return notes, [warning] if failing else []


def movement(problem: Problem, region: Region, by_fold: list[StoredThresholds]) -> float | None:
    """Returns the share of the signal that two folds' cuts put in different categories."""
    if not by_fold:
        return None
    if not problem.has_signal_in(region):
        return 0.0
    events = region.events
    if events is not None:
        signal = events.subset(events.nominal.label == 1)
        pairs = combinations([events.categories(cuts, signal) for cuts in by_fold], 2)
        return float(np.mean([np.average(a != b, weights=np.abs(signal.weight)) for a, b in pairs]))
    dense = region.simulation(None).dense(problem.processes)
    tails = sums_above(np.abs(dense.total[[SIGNAL]]))
    positions = (to_slice_positions(Thresholds(cuts), dense).mean(axis=1) for cuts in by_fold)
    weights = [cell_sums(tails, np.pad(cuts, [(0, 0), (1, 0)]))[0] for cuts in positions]
    return float(np.mean([reassigned_share(*pair) for pair in combinations(weights, 2)]))


def background_by_fold(sums: ScoreSums) -> list[float]:
    """Returns a fingerprint of how the events were dealt into folds."""
    return [float(f"{total:.9g}") for total in sums.dense.folds[:, BACKGROUND].sum(axis=(1, 2))]


def about_leaks(options: Options, sums: ScoreSums) -> list[str]:
    """Returns a warning if cuts that were given may have seen the events that are held out."""
    given = {}
    if options.split:
        given["freeze"] = options.split.frozen
    if isinstance(options.lloyd.start, Categorizer):
        given["start"] = unwrap(options.lloyd.start)
    return [
        f"The categorizer given as {name} may have been trained on these events, divided into "
        "other folds. Then no event is truly held out, the figures are too high, and no gain is "
        "claimed. Train it on these very sums."
        for name, earlier in given.items()
        if _may_have_seen(earlier, sums)
    ]


def _may_have_seen(earlier: Thresholds, sums: ScoreSums) -> bool:
    record: dict[str, Any] = earlier.stored.training
    if not set(record.get("datasets", ())) & set(sums.trained_on):
        return False
    if (earlier.folds, earlier.stored.fold_rules) != (sums.layout.folds, sums.fold_rules):
        return True
    now = background_by_fold(sums)
    then = record.get("background_by_fold", now)
    dealt_anew = np.isclose(sum(then), sum(now), rtol=1e-7) and not np.allclose(then, now, 1e-7, 0)
    return bool(dealt_anew) or not record.get("independent", True)
