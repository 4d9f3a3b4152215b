"""Which cells of a region make up each channel of the fit, and each of its bins."""

import itertools
from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing
from ..binning.grid import Grid
from ..histograms.yields import RegionYields
from .mending import sound_runs


@dataclass(frozen=True)
class ChannelBins:
    name: str
    #: The values of the discrete axes that it holds.
    labels: tuple[str, ...]
    categories: list[int]
    #: Its cells, as places in an array shaped (category, bin), and where each of its bins begins.
    cells: Array
    starts: Array
    edges: Array
    #: Bins are neighbours in x if they have the same number here.
    runs: Array

    @property
    def bin_of_cells(self) -> Array:
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=len(self.cells)))

    def sum(self, values: Array) -> Array:
        """For values whose last axis runs over the region's cells."""
        return np.add.reduceat(values[..., self.cells], self.starts, axis=-1)


def bins_by_labels(grid: Grid, named: bool) -> list[tuple[tuple[str, ...], Array]]:
    """The bins of each value of the discrete axes, in the fit's order."""
    discrete = [i for i, c in enumerate(grid.components) if named and c.kind == "category"]
    order, centres, parts = grid.unrolled, grid.centres, []
    for labels in itertools.product(*(grid.components[i].labels for i in discrete)):
        inside = np.ones(grid.size, bool)
        for i, label in zip(discrete, labels, strict=True):
            inside &= centres[i] == label
        parts.append((tuple(map(str, labels)), order[inside[order]]))
    return parts


def _joined_categories(background: Array, occupied: Array) -> list[list[int]]:
    """From the top down, a category without a sound background joins the one below."""
    used = np.flatnonzero(occupied)[::-1]
    starts = sound_runs(len(used), lambda a, b: bool(background[used[a:b]].sum() > 0))
    return [sorted(group.tolist()) for group in np.split(used, starts[1:])][::-1]


def channel_bins(
    region: RegionYields, backgrounds: Array, occupied: Array, named: bool, notes: list[str]
) -> list[ChannelBins]:
    """Bins are merged only where the total background is not positive, under any variation.

    `backgrounds` is shaped (variation, category, bin), with the nominal first.
    """
    grid, found = region.grid, []
    for labels, bins in bins_by_labels(grid, named):
        where = "".join(f" of {name}" for name in (*labels, region.name) if name)
        for c in np.flatnonzero(~occupied[:, bins].any(axis=1)):
            notes.append(f"Category {c}{where} holds no events, and has no channel.")
        if not occupied[:, bins].any():
            continue
        if backgrounds[0][:, bins].sum() <= 0:
            raise InputError(f"The templates{where} hold no background. See their cutflow.")
        totals = backgrounds[0][:, bins].sum(axis=1)
        for members in _joined_categories(totals, occupied[:, bins].sum(axis=1)):
            category = "" if region.control else "category" + "_".join(map(str, members))
            rich_in = region.rich_in[members[0]] if region.rich_in and len(members) == 1 else ""
            name = "_".join(filter(None, (region.name, category, rich_in, *labels)))
            if len(members) > 1:
                notes.append(
                    f"Categories {listing(members)}{where} share a channel: one lacks a background."
                )
            own = backgrounds[:, members].sum(axis=1)
            found.append(_channel(region, name, labels, members, bins, own, notes))
    return found


def _channel(
    region: RegionYields,
    name: str,
    labels: tuple[str, ...],
    members: list[int],
    bins: Array,
    backgrounds: Array,
    notes: list[str],
) -> ChannelBins:
    grid, first = region.grid, np.arange(len(bins))
    if region.bin_edges:
        shared = sorted(set.intersection(*(set(region.bin_edges[c]) for c in members)))
        wide = grid.wider_bins(shared)[bins]
        bins = bins[np.argsort(wide, kind="stable")]
        first = np.unique(np.sort(wide), return_index=True)[1]
    # A variation that leaves no background at all is mended later, and merges nothing.
    values = np.add.reduceat(backgrounds[:, bins], first, axis=1)
    values = values[values.sum(axis=1) > 0]
    kept = np.arange(len(first))
    if not (values > 0).all():
        kept = np.array(
            sound_runs(len(first), lambda a, b: bool((values[:, a:b].sum(axis=1) > 0).all()))
        )
        joined = grid.describe(bins[np.delete(first, kept)])
        notes.append(
            f"{name}: to avoid an empty or negative background, these joined the bin before: "
            f"{joined}."
        )
    starts = first[kept]
    free = [i for i, c in enumerate(grid.components) if not (labels and c.kind == "category")]
    plain = grid.components[free[0]].edges if len(free) == 1 else ()
    edges = np.array(plain or np.arange(len(bins) + 1.0))[[*starts, len(bins)]]
    runs = starts // grid.shape[free[0]] if free and grid.components[free[0]].edges else starts
    cells = (bins[:, None] + np.array(members) * grid.size).ravel()
    return ChannelBins(name, labels, members, cells, starts * len(members), edges, runs)
