"""Which cells of a region make up each channel of the fit, and each of its bins."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing
from ..binning.grid import Grid
from ..histograms.yields import RegionYields
from .repairs import valid_runs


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


def bins_by_labels(grid: Grid, apart: Sequence[int]) -> list[tuple[tuple[str, ...], Array]]:
    """Returns the bins of each value of the axes that are kept `apart`, in the fit's order."""
    order = grid.unrolled
    places = np.unravel_index(order, grid.shape or (1,))
    parts = []
    for values in itertools.product(*(range(grid.shape[axis]) for axis in apart)):
        inside = np.ones(grid.size, bool)
        labels = []
        for axis, value in zip(apart, values, strict=True):
            inside &= places[axis] == value
            component = grid.components[axis]
            is_named = component.kind == "category"
            labels.append(str(component.labels[value]) if is_named else f"{component.name}{value}")
        parts.append((tuple(labels), order[inside]))
    return parts


def category_axes(grid: Grid) -> list[int]:
    """Returns the axes whose values are labels, each of which a model gives its own channel."""
    return [axis for axis, component in enumerate(grid.components) if component.kind == "category"]


def _joined_categories(background: Array, occupied: Array) -> list[list[int]]:
    """From the top down, a category without a valid background joins the one below."""
    used = np.flatnonzero(occupied)[::-1]
    starts = valid_runs(len(used), lambda a, b: bool(background[used[a:b]].sum() > 0))
    return [sorted(group.tolist()) for group in np.split(used, starts[1:])][::-1]


def channel_bins(
    region: RegionYields,
    backgrounds: Array,
    occupied: Array,
    apart: Sequence[int],
    notes: list[str],
) -> list[ChannelBins]:
    """Bins are merged only where the total background is not positive, under any variation.

    `backgrounds` is shaped (variation, category, bin), with the nominal first.
    """
    grid, layouts = region.grid, []
    for labels, bins in bins_by_labels(grid, apart):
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
            of_members = backgrounds[:, members].sum(axis=1)
            layouts.append(_channel(region, name, apart, labels, members, bins, of_members, notes))
    return layouts


def joined(layout: Sequence[ChannelBins], name: str) -> list[ChannelBins]:
    """Returns one channel for each value of the discrete axes, with the categories one after
    another. The bins keep their order."""
    channels = []
    for labels in dict.fromkeys(bins.labels for bins in layout):
        parts = [bins for bins in layout if bins.labels == labels]
        offsets = np.cumsum([0, *(len(bins.cells) for bins in parts)])
        starts = np.concatenate([bins.starts + offsets[i] for i, bins in enumerate(parts)])
        runs = np.concatenate([bins.runs + offsets[i] for i, bins in enumerate(parts)])
        channels.append(
            ChannelBins(
                "_".join((name, *labels)),
                labels,
                [category for bins in parts for category in bins.categories],
                np.concatenate([bins.cells for bins in parts]),
                starts,
                parts[0].edges if len(parts) == 1 else np.arange(len(starts) + 1.0),
                runs,
            )
        )
    return channels


def _channel(
    region: RegionYields,
    name: str,
    apart: Sequence[int],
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
    # A variation that leaves no background at all is repaired later, and merges nothing.
    values = np.add.reduceat(backgrounds[:, bins], first, axis=1)
    values = values[values.sum(axis=1) > 0]
    kept = np.arange(len(first))
    if not (values > 0).all():
        kept = np.array(valid_runs(len(first), lambda a, b: values[:, a:b].sum(axis=1).min() > 0))
        merged = grid.describe(bins[np.delete(first, kept)])
        notes.append(
            f"{name}: to avoid an empty or negative background, these joined the bin before: "
            f"{merged}."
        )
    starts = first[kept]
    free = [axis for axis in range(len(grid.shape)) if axis not in apart]
    plain = grid.components[free[0]].edges if len(free) == 1 else ()
    edges = np.array(plain or np.arange(len(bins) + 1.0))[[*starts, len(bins)]]
    runs = starts // grid.shape[free[0]] if free and grid.components[free[0]].edges else starts
    cells = (bins[:, None] + np.array(members) * grid.size).ravel()
    return ChannelBins(name, labels, members, cells, starts * len(members), edges, runs)
