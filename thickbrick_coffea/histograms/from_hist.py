"""Training sums and templates from histograms that an analysis has filled itself."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, check_count, listing
from ..binning.folds import MAX_FOLDS
from ..binning.grid import Grid
from ..binning.slices import MAX_SLICES, Slices
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..samples.records import NOMINAL
from ..samples.selection import ACCEPTED, NOT_TRAINED_ON, REJECTED
from .artificial_folds import FOLDS, HOW_FOLDS_ARE_MADE, split_into_folds
from .by_dataset import SUMW, DatasetSums
from .given_hists import GivenHist, GivenProcess, GivenRegion, count_of
from .score_sums import ScoreSums
from .sums_layout import BLOCK, SHIFTS, SumsLayout
from .template_sums import TemplatesLayout, TemplateSums, array_key, check_template_size

_SHIFTS_ALONG_THE_SCORE = 24


def score_sums_of(regions: Sequence[GivenRegion]) -> ScoreSums:
    """Returns the sums of all regions. What has no folds is split into as many as the rest has."""
    histograms = [given for region in regions for given in region.histograms]
    counts = {given.axes["fold"].size for given in histograms if "fold" in given.axes}
    if len(counts) > 1:
        raise InputError("The histograms differ in their folds. Give all the same axis of folds.")
    folds = check_count("The number of folds", max(counts, default=FOLDS), 1, MAX_FOLDS)
    varied = any("variation" in given.axes for given in histograms)
    sums = []
    for name, control, given in regions:
        processes = [process for histogram in given for process in histogram.processes("score")]
        notes = [note for histogram in given for note in histogram.notes]
        for place, (record, _, values) in enumerate(processes):
            if values.shape[2] < folds and record.dataset.role != "data":
                # Without a score, the neighbours of a bin lie along x.
                along = values[:, :, 0].swapaxes(-1, -2) if control else values[:, :, 0]
                split = split_into_folds(along, folds).reshape(-1, 2, folds, *values.shape[3:])
                processes[place] = processes[place]._replace(sums=split)
                notes.append(HOW_FOLDS_ARE_MADE)
        edges = None if control else np.asarray(given[0].axes["score"].edges, float)
        layout = layout_of(name, given[0].grid, edges, folds, varied)
        sums.append(ScoreSums(layout, [sliced(layout, process) for process in processes], notes))
    sums[0].others = sums[1:]
    return sums[0]


def layout_of(region: str, grid: Grid, edges: Array | None, folds: int, varied: bool) -> SumsLayout:
    """Returns the layout whose slices are the bins of a score. A control region has no `edges`."""
    control = edges is None
    edges = np.linspace(0, 1, 3) if edges is None else edges
    if not np.isfinite(edges).all() or not 3 <= len(edges) < MAX_SLICES:
        raise InputError(
            f"The score's axis needs from 2 to {MAX_SLICES - 2} bins, with finite edges."
        )
    score_range: Any = (0.0, 1.0) if edges[0] >= 0 and edges[-1] <= 1.001 else (edges[0], edges[-1])
    return SumsLayout(
        grid=grid,
        slices=Slices(
            score_range="logit" if edges[0] < -1.001 else score_range,
            count=len(edges) + 1,
            edges=edges.tolist(),
        ),
        folds=folds,
        variations=varied,
        region=region,
        control=control,
        shift_step=int(np.clip(len(edges) // _SHIFTS_ALONG_THE_SCORE, 1, BLOCK)),
    )


def sliced(layout: SumsLayout, process: GivenProcess) -> DatasetSums:
    """Returns one process in the blocks of a layout."""
    record, variations, sums = process
    role = record.dataset.role
    if role == "data":
        cutflow = {NOMINAL: {NOT_TRAINED_ON: (record.entries_read, 0.0)}}
        return DatasetSums(record.model_copy(update={"cutflow": cutflow}), {})
    padded = np.pad(sums[0], [(0, 0)] * 3 + [(0, layout.blocks * BLOCK - sums.shape[-1])])
    arrays = {f"{role}/{i}": block for i, block in enumerate(np.split(padded, layout.blocks, -1))}
    starts = range(0, sums.shape[-1], layout.shift_step)
    shifts = np.add.reduceat(sums[1:, SUMW] - sums[0, SUMW], starts, -1)
    for i in range(len(starts)) if len(shifts) else ():
        arrays[f"{role}/{i}{SHIFTS}{json.dumps(variations[1:])}"] = shifts[..., i]
    return DatasetSums(record, arrays)


def _positions(given: GivenHist, thresholds: Thresholds) -> Array:
    """Where each threshold lies among the slices, shaped (bin, C + 1)."""
    grid, edges = given.grid, np.asarray(given.axes["score"].edges, float)
    pairs = zip(thresholds.fine_bins.components, grid.components, strict=False)
    coarse = any(not set(ours.edges) <= set(theirs.edges) for ours, theirs in pairs)
    if thresholds.smooth or thresholds.stored.combination or coarse:
        raise InputError(
            "A histogram of the score can only be cut by steps at its own edges of x. Train on it "
            "without smooth, or fill an axis of the category."
        )
    x = grid.centres[: len(thresholds.grid.components)]
    levels = np.nan_to_num(thresholds.at(x, grid.size), nan=CLOSED).T
    nearest = np.abs(levels[..., None] - edges).argmin(axis=-1)
    finite = np.abs(levels) < CLOSED
    if (off := finite & (np.abs(levels - edges[nearest]) > 1e-6 * np.diff(edges).min())).any():
        raise InputError(
            f"The threshold {levels[off][0]:g} is no edge of the score's axis. Train on this "
            "histogram, or fill an axis of the category."
        )
    inner = np.where(finite, nearest + 1, np.where(levels > 0, len(edges) + 1, 0))
    first = np.where(thresholds.fine_bins.index(x, grid.size) < 0, len(edges) + 1, 0)
    return np.c_[
        first[:, None][:, : int(not thresholds.reject)], inner, np.full(grid.size, len(edges) + 1)
    ]


def template_sums_of(
    regions: Sequence[GivenRegion], cuts: Mapping[str, Thresholds]
) -> TemplateSums:
    """Returns the templates of all regions, given the cuts of the signal regions."""
    sums = []
    for name, control, given in regions:
        grid = given[0].grid
        uncut = StoredThresholds(grid=grid, reject=False, thresholds=())
        thresholds = Thresholds(uncut) if control else cuts[name]
        check_template_size(thresholds.categories, grid.size)
        layout = TemplatesLayout(
            grid=grid, categorizer=thresholds.stored, cross_fit=False, region=name, control=control
        )
        parts = [part for histogram in given for part in _in_categories(histogram, thresholds)]
        sums.append(
            TemplateSums(layout, parts, (note for histogram in given for note in histogram.notes))
        )
    sums[0].others = sums[1:]
    return sums[0]


def _in_categories(given: GivenHist, thresholds: Thresholds) -> Iterator[DatasetSums]:
    if thresholds.grid.names not in ([], given.grid.names):
        raise InputError(
            f"The categorizer's axes are {listing(thresholds.grid.names)}, but the histogram has "
            f"{listing(given.grid.names) or 'none'}. Select or sum its other axes first."
        )
    by_category = "category" in given.axes
    for record, variations, by_fold in given.processes("category" if by_category else "score"):
        sums = by_fold.sum(axis=2)
        if by_category:
            numbers = np.array(list(given.axes["category"]))
            if numbers.dtype.kind != "i" or sums[..., numbers >= thresholds.categories].any():
                raise InputError(
                    f"The axis of categories must hold the numbers 0 to "
                    f"{thresholds.categories - 1}."
                )
            taken = np.equal.outer(numbers, np.arange(thresholds.categories))[None]
        elif "score" not in given.axes:
            taken = np.ones((1, 1, 1), bool)
        else:
            cuts = _positions(given, thresholds)[:, None]
            slices = np.arange(sums.shape[-1])[:, None]
            taken = (slices >= cuts[..., :-1]) & (slices < cuts[..., 1:])
        cells = (sums[..., None] * taken).sum(axis=-2).swapaxes(-1, -2)
        cutflow = dict(record.cutflow[NOMINAL], **{ACCEPTED: count_of(cells[0].sum(axis=(1, 2)))})
        if (rejected := (sums[0] * ~taken.any(axis=-1)).sum(axis=(1, 2))).any():
            cutflow[REJECTED] = count_of(rejected)
        record = record.model_copy(update={"cutflow": {NOMINAL: cutflow}})
        yield DatasetSums(record, {array_key(str(record.dataset.role), variations): cells})
