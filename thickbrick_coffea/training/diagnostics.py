"""The notes and warnings of a training: what a physicist should know about its cuts."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import counted, listing
from .._util.notes import Kind, Note, warning
from .._util.public import unwrap
from ..binning.grid import Grid
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.channels import Channels
from ..fit.expected import ExpectedFit, describe_fits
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
from .cuts.guards import Guard, guards_of, guards_on_events
from .cuts.rebinning import MAX_BINS_TO_CHOOSE_FROM
from .cuts.search import CellRequirements, passes_guard
from .evaluation import CellYields
from .judging import may_have_seen
from .objectives.distances import rewards_signal
from .options import AUTO, CURVES, EFFICIENCY, FLAT, FLAT_SIGNAL, FREE, LLOYD, TRANSFO_D, Options
from .paper.lloyd_runs import reassigned_share
from .problem.calibration import PurityCurves
from .problem.placement import cells_at, to_slice_positions
from .problem.problem import Analysis, Problem
from .problem.region import Region
from .sculpting import sculpting_of, shape_distance
from .selection import SCORE_ALONE, USUAL_PRICE, Training

_DESCRIPTIONS = {
    FLAT_SIGNAL: "flat cuts by the rule of flat signal",
    TRANSFO_D: "flat cuts by the rule TransfoD",
    FLAT: "optimised flat cuts",
    EFFICIENCY: "cuts with the same background efficiency in every bin",
    CURVES: "cuts whose background efficiency depends on {x}",
    FREE: "the best cuts in each bin",
}
#: As Jensen–Shannon distances.
_NOTABLE_SCULPTING = 0.1
_STRONG_SCULPTING = 0.2
_WORTH_REBINNING = 0.03


def reason_for(training: Training, x: str) -> str:
    """Returns why the chosen cuts were taken, in a sentence."""
    chosen = training.chosen
    trained = chosen.trained(())[0]
    combination = trained.cuts.combination
    if training.options.method != AUTO:
        parts = [f"Method {training.options.method}, as asked"]
    elif chosen.family == LLOYD:
        parts = ["Used Lloyd's algorithm on the purities of all processes"]
    else:
        description = _DESCRIPTIONS[chosen.family].format(x=x)
        if chosen.family == CURVES and combination and combination.scales:
            description = f"boundaries that shift smoothly with {x}"
        why = "no others do clearly better" if chosen.is_flat else "no simpler cuts do as well"
        parts = [f"Chose {description}: {why}"]
    if training.size.price == SCORE_ALONE:
        parts.append(f"bins of {x} add nothing measurable, so each category is one bin")
    if trained.bandwidths:
        parts.append("bandwidth " + ", ".join(f"{width:.3g}" for width in trained.bandwidths))
    if trained.run:
        parts.append(f"stopped: {trained.run.stopped}")
    return "; ".join(parts) + "."


def about_region(training: Training, place: int, cells: CellYields) -> list[str]:
    """Returns the notes and the warnings on the cells that the chosen cuts make of one region."""
    problem = training.problem
    region, options = training.trainer.places[place]
    has_function = problem.analysis.has_function
    trained = training.chosen.trained(())[place]
    notes = about_guards(problem, region, options, trained.cuts)
    if not trained.ordered:
        notes.append(
            "S/B does not rise from each category to the next. Either bins of x that cannot be "
            "divided put their signal into the lowest category, or there are more categories than "
            "the simulation can tell apart."
        )
    # A fit with a function needs no single cell.
    if not has_function:
        wanted = options.counts(training.size.categories[place]) + options.frozen_categories
        notes += about_cells(cells, wanted, options.requirements, region.grid)
        notes += about_sculpting(cells) if trained.cuts.fits_x else []
        notes += about_rebinning(training, place, cells)

    if options.smooth and region.grid.subdivisions < 4 and not has_function:
        notes.append("Figures for curves are rough unless the sums have subdivisions=4 or more.")
    if (dips := region.simulation(region.plain_score).dips(problem.processes)).any():
        bins = region.grid.describe(np.unique(region.grid.parent_bins[dips]))
        notes.append(
            f"The signal is negative in {bins}. The fit keeps that sign, but the search for cuts "
            "and in_sample take the dip as a peak of equal size."
        )
    if options.purity == "score":
        simulation = region.simulation(None)
        curves = PurityCurves(simulation.dense(problem.processes), simulation.training_ratio)
        notes += map(warning, curves.warnings)
    if region.events:
        notes += region.events.notes
        usual_score = training.best_rival.trainer.by_region[place].usual_score
        if not (usual_score or problem.analysis.measured or region.learns):
            notes.append("The flat cuts are those on the combined score.")
    return notes


def about_cells(
    yields: CellYields, wanted: Array | int, requirements: CellRequirements, grid: Grid
) -> list[str]:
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
        "others stay empty: {}."
        if grid.size > 1
        else "The score has fewer bins than it may: more would be too thin, or achieve less.",
        fewer,
    )
    notes += naming("These bins hold no simulation, so nothing shows where to cut: {}.", ~occupied)
    background = yields.in_the_fit[BACKGROUND]
    if few := int(((background > 0) & (background < 1)).sum()):
        notes.append(
            f"Under one background event is expected in {counted(few, 'cell')}, where the "
            "asymptotic Z is only a guide. min_background sets a floor."
        )
    notes += naming("In these bins, all events are rejected: {}.", rejected & ~hopeless)
    warnings = naming(
        "No cell of these bins can meet the requirements, so all their events are rejected: {}. "
        "Widen them, or loosen the requirements.",
        hopeless,
    )
    warnings += naming(
        "These bins fail the requirements even so, since their events cannot be merged further or "
        "rejected: {}. Widen them, loosen the requirements, or pass reject=True."
        if grid.size > 1
        else "A bin of the score fails the requirements, and cannot be merged further. Loosen "
        "them, or simulate more.",
        broken,
    )
    return notes + list(map(warning, warnings))


def _guards_in_cells(
    problem: Problem, region: Region, options: Options, cuts: StoredThresholds
) -> Iterator[tuple[Guard, Array]]:
    """Yields each guard, and its rows by bin and category."""
    min_events = options.requirements.min_events
    if region.events and cuts.combination and cuts.combination.kind == "best":
        places = region.events.bin, 1 + region.events.categories(cuts, region.events.nominal)
        for guard in guards_on_events(region, min_events, ()):
            cells = np.zeros((3, region.grid.size, 1 + cuts.categories))
            np.add.at(np.moveaxis(cells, 0, -1), places, guard.rows.T)
            yield guard, cells[..., 1:]
        return
    simulation = region.simulation(cuts.combination)
    dense = simulation.dense(problem.processes)
    is_by_bin = not (options.rebin or problem.analysis.has_function)
    for guard in guards_of(simulation, min_events, (), is_by_bin):
        yield guard, cells_at(dense, to_slice_positions(Thresholds(cuts), dense), guard.rows)


def about_guards(
    problem: Problem, region: Region, options: Options, cuts: StoredThresholds
) -> list[str]:
    """Returns a note on the bins in which no cut can leave enough events of a background, and a
    warning on other cells that have too few."""
    first = cuts.first_of_each_run(region.grid)
    notes: list[str] = []
    for guard, by_bin in _guards_in_cells(problem, region, options, cuts):
        cells = merged_cells(by_bin, first)
        cells = cells.sum(axis=1, keepdims=True) if problem.analysis.has_function else cells
        failing = ~passes_guard(cells, guard.least_events).all(axis=1)
        totals = cells.sum(axis=2) if first is None else cells.sum(axis=(1, 2))
        possible = guard.is_possible(totals)
        lack = f"under {guard.least_events:g} simulated events of {guard.name!r}"
        waived, broken = (
            region.grid.describe(np.flatnonzero(failing & (possible == p))) for p in (0, 1)
        )
        if failing.any() and not guard.is_asked_for:
            where = region.grid.describe(np.flatnonzero(failing))
            text = (
                f"Some cells have next to no simulated events of {guard.name!r}, which is expected "
                f"to be a main background there: {where}. Their background may be far too low. "
                "Use wider bins or fewer categories, or simulate more."
            )
            notes.append(warning(text))
            continue
        if (failing & ~possible).any():
            notes.append(f"min_events is waived where all scores together have {lack}: {waived}.")
        if (failing & possible).any():
            text = (
                f"Some cells have {lack}, since these cuts cannot follow min_events exactly: "
                f"{broken}. Ask for more, or use steps on one score."
            )
            notes.append(warning(text))
    return notes


def about_sculpting(yields: CellYields) -> list[Note]:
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
    remedy = 'To leave the shape as it is, train with method="constant_efficiency".'
    note = f"The cuts change the shape of the background in category {listing(changed)}. {remedy}"
    strong = (
        f"The cuts sculpt the background of category {listing(like_signal)}: its shape becomes "
        "like the signal's. The fit then depends on the simulation having that shape right. "
        f"{remedy}"
    )
    return [Note(note, Kind.SCULPTING)] * bool(changed) + [warning(strong)] * bool(like_signal)


def about_rebinning(training: Training, place: int, yields: CellYields) -> list[str]:
    """Returns a note if wider bins would gain much. It is a quick estimate, in sample."""
    region, options = training.trainer.places[place]
    special = options.rebin or options.smooth or any(options.regional) or options.split
    plain = region.events is None and rewards_signal(options.distance)
    if (
        special
        or not plain
        or region.grid.smooth_axis is None
        or region.grid.x.size > MAX_BINS_TO_CHOOSE_FROM
    ):
        return []
    cells = yields.cells
    # Only cells near their limits can be held back by the requirements.
    if options.requirements.admit(cells[BACKGROUND] / 3, cells[BACKGROUND_VARIANCE] / 3).all():
        return []
    rival = training.best_rival
    wider = rival.trainer.candidate(FLAT, rival.size._replace(price=USUAL_PRICE))
    measure = training.gain_measure
    kept = max(candidate.expected(measure) for candidate in (training.chosen, rival))
    cost = 1 - np.sqrt(np.clip(divide(kept, wider.expected(measure)), 0, 1))
    if not _WORTH_REBINNING < cost < 1:
        return []
    return [
        f"The requirements on each cell cost about {cost:.0%} of the sensitivity, because the bins "
        "are thin. Train with rebin=True to choose wider ones."
    ]


def about_fit(analysis: Analysis, channels: Channels, fit: ExpectedFit, is_flat: bool) -> list[str]:
    """Returns notes on the fit that the cuts were trained for, and warnings."""
    notes = [note for note in channels.notes if Note.of(note).kind == Kind.REPAIR]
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
    text = (
        f"The background function finds a spurious signal of over {most:g} times the error on μ in "
        f"{listing(failing)}. Fill the sums with more subdivisions, raise its degree, or narrow "
        "the axis."
    )
    return notes + [warning(text)] * bool(failing)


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
    cumulative = sums_above(np.abs(dense.total[[SIGNAL]]))
    positions = (to_slice_positions(Thresholds(cuts), dense).mean(axis=1) for cuts in by_fold)
    weights = [cell_sums(cumulative, np.pad(cuts, [(0, 0), (1, 0)]))[0] for cuts in positions]
    return float(np.mean([reassigned_share(*pair) for pair in combinations(weights, 2)]))


def about_leaks(options: Options, sums: ScoreSums) -> list[str]:
    """Returns a warning if cuts that were given may have seen the events that are held out."""
    given = {}
    if options.split:
        given["freeze"] = options.split.frozen
    if isinstance(options.lloyd.start, Categorizer):
        given["start"] = unwrap(options.lloyd.start)
    return [
        warning(
            f"The categorizer given as {name} may have been trained on these events, divided into "
            "other folds. Then no event is truly held out, the figures are too high, and no gain "
            "is claimed. Train it on these very sums."
        )
        for name, earlier in given.items()
        if may_have_seen(earlier, sums)
    ]
