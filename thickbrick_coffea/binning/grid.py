"""The bins of x: none, one or several hist axes, numbered as one sequence of bins."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, Literal, Self

import hist
import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from .._io.formats import Stored
from .._util.arrays import Array, as_floats
from .._util.errors import InputError, check_flag, listing
from .lookup import EdgeLookup

RESERVED_NAMES = ("process", "variation", "category", "score", "fold", "weight", "raw_weight")
MAX_BINS = 1_000_000


@lru_cache(maxsize=32)
def _lookup(edges: tuple[float, ...]) -> EdgeLookup:
    return EdgeLookup(np.array(edges), (edges[0], edges[-1]), min(16 * len(edges), 1 << 16))


def _even_edges(low: float, high: float, bins: int) -> tuple[float, ...]:
    """The floats nearest to the true edges. hist's own are off by a bit, so that 7 would fall
    below the edge 7.000000000000001 of Regular(25, 0, 25)."""
    start, stop = (Fraction(repr(_without_rounding_error(end))) for end in (low, high))
    step = (stop - start) / bins
    # Whole numbers divide with one rounding, and far quicker than fractions.
    divisor = start.denominator * step.denominator
    first, stride = int(start * divisor), int(step * divisor)
    return tuple((first + stride * i) / divisor for i in range(bins + 1))


def _without_rounding_error(edge: float) -> float:
    short = float(f"{edge:.12g}")
    return short if math.isclose(short, edge, rel_tol=1e-14) else edge


def _listed(axis: Any) -> list[Any]:
    return [] if axis is None else list(axis) if isinstance(axis, list | tuple) else [axis]


def count_bins(axis: Any) -> int:
    """Returns the number of bins of a user's axes, without any work on their edges."""
    return math.prod(each.size for each in _listed(axis) if hasattr(each, "traits"))


class Component(Stored):
    """One axis. Categories have `labels`; all other kinds have `edges`."""

    name: str
    label: str = ""
    kind: Literal["regular", "variable", "integer", "category"]
    edges: tuple[float, ...] = ()
    labels: tuple[int, ...] | tuple[str, ...] = ()
    #: Whether the last bin includes its upper edge, as in a hist axis without overflow.
    closed: bool = False
    #: Whether the hist axis would have grown for values that it lacks. Ours cannot.
    growth: bool = False

    @field_validator("edges")
    @classmethod
    def _as_written(cls, edges: tuple[float, ...], known: ValidationInfo) -> tuple[float, ...]:
        if known.data.get("kind") != "regular" or len(edges) < 2:
            return edges
        true = np.array(_even_edges(edges[0], edges[-1], len(edges) - 1))
        near = np.abs(true - edges) < 1e-9 * (edges[-1] - edges[0]) / len(edges)
        # The lower of the two, so that a value on either counts in the bin above.
        return tuple(np.where(near, np.minimum(true, edges), edges).tolist())

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "category":
            if not self.labels or len(set(self.labels)) != len(self.labels):
                raise ValueError("a category axis needs distinct labels")
        elif len(self.edges) < 2 or not (np.diff(self.edges) > 0).all():
            raise ValueError("an axis needs two or more rising edges")
        return self

    @classmethod
    def of(cls, axis: Any, default_name: str) -> Component:
        if not hasattr(axis, "traits"):
            raise InputError(
                f"axis must be a hist axis, a list of them, or None, not {axis!r}. "
                'For example: hist.axis.Regular(20, 110, 150, name="mass").'
            )
        name = getattr(axis, "name", "") or default_name
        names: dict[str, Any] = {"name": name, "label": getattr(axis, "label", "") or name}
        names["growth"] = axis.traits.growth
        if name in RESERVED_NAMES:
            raise InputError(f"The results use {name!r} themselves. Give the axis another name.")
        if axis.size == 0:
            raise InputError(f"Axis {name!r} has no bins. List its categories in advance.")
        if not axis.traits.ordered:
            return cls(kind="category", labels=tuple(axis), **names)
        edges = tuple(np.asarray(axis.edges, float).tolist())
        if not np.isfinite(edges).all() or edges[0] > edges[-1] or axis.traits.circular:
            raise InputError(
                f"Axis {name!r} needs finite, rising edges and cannot be circular. "
                "To keep events beyond its ends, pass clamp=True."
            )
        if not axis.traits.continuous:
            return cls(kind="integer", edges=edges, **names)
        even = np.array_equal(hist.axis.Regular(axis.size, edges[0], edges[-1]).edges, edges)
        names["closed"] = not (axis.traits.overflow or axis.traits.growth)
        if type(axis).__name__ != "Regular":
            return cls(kind="variable", edges=edges, **names)
        edges = tuple(min(edge, _without_rounding_error(edge)) for edge in edges)
        return cls(kind="regular" if even else "variable", edges=edges, **names)

    @property
    def bounds(self) -> tuple[float, ...]:
        """The edges, such that every bin holds its lower one and not its upper one."""
        if not self.closed:
            return self.edges
        return *self.edges[:-1], math.nextafter(self.edges[-1], math.inf)

    @property
    def size(self) -> int:
        return len(self.labels) if self.kind == "category" else len(self.edges) - 1

    @property
    def continuous(self) -> bool:
        return self.kind in ("regular", "variable")

    @property
    def textual(self) -> bool:
        return self.kind == "category" and isinstance(self.labels[0], str)

    @property
    def centres(self) -> Array:
        """A value inside each bin."""
        if self.kind == "category":
            return np.array(self.labels)
        edges = np.array(self.edges)
        return (edges[:-1] + edges[1:]) / 2 if self.continuous else edges[:-1]

    def to_hist(self) -> Any:
        names: dict[str, Any] = {"name": self.name, "label": self.label}
        if self.kind == "category":
            kind = hist.axis.StrCategory if self.textual else hist.axis.IntCategory
            return kind(list(self.labels), **names)
        if self.kind == "integer":
            return hist.axis.Integer(int(self.edges[0]), int(self.edges[-1]), **names)
        names["overflow"] = not self.closed
        if self.kind == "regular":
            return hist.axis.Regular(self.size, self.edges[0], self.edges[-1], **names)
        return hist.axis.Variable(self.edges, **names)

    def convert(self, values: Array, missing: Array | None) -> Array:
        """Floats with NaN for None; or, for an axis of names, text with "" for None."""
        if not self.textual:
            return as_floats(f"x ({self.name})", values, missing)
        if values.size and values.dtype.kind not in "UST" and (missing is None or ~missing.all()):
            raise InputError(
                f"x ({self.name}) must hold the names {listing(self.labels)}, not {values.dtype}."
            )
        text = values if values.dtype.kind in "UT" else values.astype(str)
        return text if missing is None else np.where(missing, "", text)

    def slots(self, values: Array, clamp: bool) -> Array:
        """1 + the bin. Values with no bin get 0 or size + 1."""
        if self.kind == "category":
            labels = np.array(self.labels)
            order = np.argsort(labels)
            nearest = order[np.searchsorted(labels[order], values).clip(max=self.size - 1)]
            return np.where(labels[nearest] == values, nearest + 1, 0)
        slots = _lookup(self.bounds)(values)
        return np.where(np.isfinite(values), slots.clip(1, self.size), 0) if clamp else slots

    def select(self, wanted: Any) -> Array:
        """Which bins lie in a pair of edges or, on a discrete axis, are among some values."""
        if not self.continuous:
            values = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
            present = self.centres.tolist()
            if any(value not in present for value in values):
                raise InputError(f"Axis {self.name!r} lacks {wanted!r}. It has {listing(present)}.")
            return np.isin(self.centres, values)
        edges = np.array(self.edges)
        try:
            on_edge = (
                np.abs(np.array(wanted, float).reshape(2, 1) - edges) < 1e-6 * np.diff(edges).min()
            )
        except (TypeError, ValueError):
            on_edge = np.zeros((2, 1), bool)
        low, high = on_edge.argmax(axis=1)
        if not on_edge.any(axis=1).all() or low >= high:
            raise InputError(
                f"A range of {self.name!r} is a rising pair of its bin edges, not {wanted!r}. "
                f"They are {listing((f'{edge:g}' for edge in edges), 30)}."
            )
        return (np.arange(self.size) >= low) & (np.arange(self.size) < high)

    def describe(self, index: int) -> str:
        if self.continuous:
            return f"{self.name} [{self.edges[index]:g}, {self.edges[index + 1]:g})"
        value = self.labels[index] if self.kind == "category" else int(self.edges[index])
        return f"{self.name} {value}"


class Grid(Stored):
    """All components of x. Bins are numbered with the last component running fastest.

    `subdivisions` cuts each bin of the first continuous component into *fine bins*.
    """

    components: tuple[Component, ...]
    clamp: bool = False
    subdivisions: int = Field(default=1, ge=1, le=1000)

    @classmethod
    def of(cls, axis: Any, *, clamp: bool = False, subdivisions: int = 1) -> Grid:
        if (bins := count_bins(axis)) > MAX_BINS:
            raise InputError(f"{bins} x-bins is over the limit of {MAX_BINS:,}. Use fewer bins.")
        axes = _listed(axis)
        components = tuple(
            Component.of(item, "x" if len(axes) == 1 else f"x{i}") for i, item in enumerate(axes)
        )
        grid = cls(
            components=components, clamp=check_flag("clamp", clamp), subdivisions=subdivisions
        )
        if len(set(grid.names)) != len(components):
            raise InputError(f"The axes need distinct names, but have {listing(grid.names)}.")
        if subdivisions > 1 and grid.smooth_axis is None:
            raise InputError("subdivisions needs a continuous axis. Leave it at 1.")
        return grid

    @property
    def names(self) -> list[str]:
        return [component.name for component in self.components]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(component.size for component in self.components)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def smooth_axis(self) -> int | None:
        """The component along which bins are subdivided and smooth thresholds run."""
        return next((i for i, c in enumerate(self.components) if c.continuous), None)

    def same_bins(self, other: Grid) -> bool:
        def essence(grid: Grid) -> object:
            return [(c.name, c.edges, c.labels) for c in grid.components], grid.clamp

        return essence(self) == essence(other)

    def divided(self, parts: int) -> Grid:
        """The same grid with another number of fine bins in each bin."""
        return self.model_copy(update={"subdivisions": parts})

    @property
    def fine_bins(self) -> Grid:
        """The grid whose bins are this grid's fine bins."""
        if self.subdivisions == 1 or self.smooth_axis is None:
            return self
        components = list(self.components)
        coarse = np.array(components[self.smooth_axis].edges)
        steps = np.diff(coarse)[:, None] * np.arange(self.subdivisions) / self.subdivisions
        edges = tuple(np.append(coarse[:-1, None] + steps, coarse[-1]).tolist())
        components[self.smooth_axis] = components[self.smooth_axis].model_copy(
            update={"kind": "variable", "edges": edges}
        )
        return Grid(components=tuple(components), clamp=self.clamp)

    @property
    def parent_bins(self) -> Array:
        """The bin in which each fine bin lies."""
        bins = np.arange(self.size).reshape(self.shape)
        if self.smooth_axis is not None:
            bins = bins.repeat(self.subdivisions, axis=self.smooth_axis)
        return bins.ravel()

    @property
    def unrolled(self) -> Array:
        """The bins with the first component running fastest, as fits and plots show them."""
        return np.arange(self.size).reshape(self.shape).ravel(order="F")

    def wider_bins(self, edges: Sequence[float]) -> Array:
        """For each bin, the unrolled number of the one that holds it if the first continuous axis
        has only these of its edges."""
        assert self.smooth_axis is not None
        places = list(np.unravel_index(np.arange(self.size), self.shape))
        places[self.smooth_axis] = np.searchsorted(edges, self.centres[self.smooth_axis]) - 1
        return np.ravel_multi_index(places, self.shape, order="F")

    def first_of_each_run(self, bin_edges: Sequence[Sequence[float]]) -> Array:
        """For each bin and category, the first of the bins that it is merged with."""
        wide = (
            np.unique(self.wider_bins(e), return_index=True, return_inverse=True) for e in bin_edges
        )
        return np.array([first[inverse] for _, first, inverse in wide]).T

    def along_x(self, values: Array) -> Array:
        """Turns the second axis, of bins, into two: all other components, and the continuous
        one."""
        assert self.smooth_axis is not None
        shaped = values.reshape(len(values), *self.shape, *values.shape[2:])
        moved = np.moveaxis(shaped, 1 + self.smooth_axis, len(self.shape))
        return moved.reshape(len(values), -1, self.shape[self.smooth_axis], *values.shape[2:])

    def from_along_x(self, values: Array) -> Array:
        """The inverse of `along_x`, for values whose first two axes are its two."""
        by_bin = np.empty((self.size, *values.shape[2:]), values.dtype)
        by_bin[self.along_x(np.arange(self.size)[None])[0]] = values
        return by_bin

    @property
    def x(self) -> Component:
        """The first continuous component."""
        assert self.smooth_axis is not None
        return self.components[self.smooth_axis]

    def sum_fine_bins(self, values: Array) -> Array:
        """Adds the fine bins of each bin, which run along the last axis but one."""
        if self.subdivisions == 1:
            return values
        grouped = values[..., np.argsort(self.parent_bins, kind="stable"), :]
        return grouped.reshape(
            *values.shape[:-2], self.size, self.subdivisions, values.shape[-1]
        ).sum(axis=-2)

    @property
    def centres(self) -> list[Array]:
        """For each component, its value in the middle of every bin."""
        mesh = np.meshgrid(*(c.centres for c in self.components), indexing="ij")
        return [values.ravel() for values in mesh]

    def split(self, x: Any) -> list[Any]:
        """A user's x as one array for each component."""
        if not self.components:
            return []
        if isinstance(x, Mapping):
            if absent := [name for name in self.names if name not in x]:
                raise InputError(f"x lacks {listing(absent)}. It has {listing(x)}.")
            return [x[name] for name in self.names]
        if len(self.components) == 1 and x is not None:
            wrapped = isinstance(x, list | tuple) and len(x) == 1 and hasattr(x[0], "ndim")
            return [x[0] if wrapped and x[0].ndim else x]
        if not isinstance(x, list | tuple) or len(x) != len(self.components):
            raise InputError(
                f"x needs an array for each of: {listing(self.names)}. "
                "Give several as a tuple in that order, or as a dict by name."
            )
        return list(x)

    def index(self, columns: Sequence[Array], length: int) -> Array:
        """The bin of each event, or -1."""
        index, outside = np.zeros(length, np.intp), np.zeros(length, bool)
        for component, values in zip(self.components, columns, strict=True):
            slots = component.slots(values, self.clamp)
            outside |= (slots == 0) | (slots > component.size)
            index *= component.size
            index += slots
            index -= 1
        index[outside] = -1
        return index

    def beyond_ends(self, columns: Sequence[Array], length: int) -> Array:
        """Which events have a bin only by clamping."""
        return self.model_copy(update={"clamp": False}).index(columns, length) < 0

    def describe(self, bins: Any, most: int = 8) -> str:
        def one(index: int) -> str:
            places = zip(self.components, np.unravel_index(index, self.shape), strict=True)
            return " & ".join(component.describe(int(i)) for component, i in places)

        return listing((one(index) for index in bins), most) if self.components else "the only bin"
