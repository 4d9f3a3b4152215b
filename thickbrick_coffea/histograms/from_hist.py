"""Training sums and templates from a histogram that an analysis has filled itself."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, check_choice, check_count, listing, suggestion
from ..binning.folds import MAX_FOLDS
from ..binning.grid import Grid
from ..binning.slices import MAX_SLICES, Slices
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import Thresholds
from ..samples.metadata import ROLES
from ..samples.naming import NOMINAL_ENDING, has_side, has_word, may_be_data
from ..samples.records import NOMINAL, Dataset, DatasetRecord, FileCoverage
from ..samples.selection import ACCEPTED, NOT_TRAINED_ON, OFF_AXIS, REJECTED
from .by_dataset import SUMW, SUMW2, DatasetSums
from .score_sums import ScoreSums
from .sums_layout import BLOCK, SHIFTS, SumsLayout
from .template_sums import TemplatesLayout, TemplateSums, array_key, check_template_size

_KINDS = ("process", "variation", "fold", "score", "category")
_INCLUSIVE = r"all|total|incl|inclusive|baseline|presel|preselection|combined"
_SHIFTS_ALONG_THE_SCORE = 24
#: No real shift moves so many events out of one value of an axis, and none into it.
_TOO_MANY_TO_MIGRATE = 10


class _Process(NamedTuple):
    record: DatasetRecord
    variations: list[str]
    #: Shaped (variation, Σw or Σw², fold, bin, slice or category), with the nominal first.
    sums: Array


class GivenHist:
    def __init__(
        self, histogram: Any, roles: Mapping[str, str], names: Mapping[str, str] | None
    ) -> None:
        if not hasattr(histogram, "axes") or histogram.variances() is None:
            raise InputError(
                "Give a hist.Hist that knows its MC errors: fill it with "
                "storage=hist.storage.Weight()."
            )
        for kind in names or {}:
            check_choice("key of names:", kind, (*_KINDS, NOMINAL))
        self._histogram = histogram
        self._roles = {str(pattern): role for pattern, role in roles.items()}
        present = [axis.name for axis in histogram.axes]
        self._names = {kind: kind for kind in (*_KINDS, NOMINAL)} | dict(names or {})
        for kind in ("process", *(kind for kind in names or {} if kind != NOMINAL)):
            if self._names[kind] not in present:
                raise InputError(
                    f"The histogram has no axis {self._names[kind]!r}, but {listing(present, 20)}. "
                    f'Say which is the {kind} with names={{"{kind}": ...}}.'
                )
        self.axes = {k: histogram.axes[self._names[k]] for k in _KINDS if self._names[k] in present}
        self._x = [
            a for a in histogram.axes if a.name not in (one.name for one in self.axes.values())
        ]
        self.notes: list[str] = []
        for axis in self._x:
            self._check_component(axis)
        self.grid = Grid.of(self._x)
        processes = list(map(str, self.axes["process"]))
        unused = (p for p in self._roles if not any(fnmatchcase(n, p) or n == p for n in processes))
        self.notes += [
            f"{p!r} under roles matches no process. {suggestion(p, processes)}" for p in unused
        ]

    def _check_component(self, axis: Any) -> None:
        """The fit adds up all values of an axis of x, so they must not hold the same events."""
        labels = [label for label in axis if isinstance(label, str)]
        is_named = has_word(axis.name, r"syst?|systematics?|variations?|shifts?")
        nominal = [label for label in labels if re.fullmatch(f"(?i){NOMINAL_ENDING}", label)]
        has_shifts = bool(nominal) and any(map(has_side, labels))
        if axis.traits.discrete and axis.size > 1 and (is_named or has_shifts):
            raise InputError(
                f"The axis {axis.name!r} seems to hold variations. As a part of x, it would count "
                f'each event several times. Give names={{"variation": {axis.name!r}}}, with the '
                '"nominal" one too if it has another name. Or select one of its values.'
            )
        # "nominal" alone proves nothing: it also names a selection beside an inverted one.
        wide = nominal or [label for label in labels if has_word(label, _INCLUSIVE)]
        if wide := wide[: len(labels) - 1]:
            self.notes.append(
                f"All values of the axis {axis.name!r} are fitted together. If {listing(wide)} "
                "holds the events of the others too, they count TWICE. Select values that do not "
                "overlap."
            )

    def _role(self, process: str) -> Any:
        matched = {role for p, role in self._roles.items() if p != "*" and fnmatchcase(process, p)}
        default = "data" if process.lower() in ("data", "data_obs") else self._roles.get("*")
        role = self._roles.get(process) or (
            matched.pop() if len(matched) == 1 else None if matched else default
        )
        if role is None:
            raise InputError(
                f"The process {process!r} needs one role. Give them as "
                f'roles={{"ggH*": "signal", "*": "background"}}.'
            )
        if role != "data" and process not in self._roles and may_be_data(process):
            raise InputError(
                f"The process {process!r} is named like collision data, but a pattern makes it "
                f"{role}, which is not blind. Give it a role under its own name."
            )
        return check_choice("role", role, ROLES)

    def _fill_unvaried(self, sums: Array, labels: list[str], nominal: int) -> None:
        """Gives the nominal sums to each year or channel that was not filled for a variation."""
        for place, axis in enumerate(self._x, 4):
            if axis.traits.continuous:
                continue
            # A view, shaped (process, variation, value of the axis, Σw or Σw², ...).
            by_value = np.moveaxis(sums, place, 2)
            totals = by_value.sum(axis=tuple(range(4, by_value.ndim)))
            filled = totals[..., SUMW2] > 0
            empty = ~filled & filled[:, [nominal]] & filled.any(axis=2, keepdims=True)
            if not has_word(axis.name, r"year|era|period|campaign"):
                events = divide(totals[:, nominal, :, SUMW] ** 2, totals[:, nominal, :, SUMW2])
                empty &= (empty * events[:, None]).sum(axis=0) >= _TOO_MANY_TO_MIGRATE
            for process, variation, value in np.argwhere(empty):
                by_value[process, variation, value] = by_value[process, nominal, value]
            if names := [labels[i] for i in np.flatnonzero(empty.any(axis=(0, 2)))]:
                self.notes.append(
                    f"The variation(s) {listing(names, len(names))} are empty for some values of "
                    f"{axis.name!r}, which are taken to keep their nominal yields."
                )

    def _arranged(self, last: str, labels: list[str], nominal: int) -> tuple[Array, Array]:
        """On the axes of x; and off them, with one bin for all of that."""
        histogram = self._histogram
        sums = np.stack([histogram.values(flow=True), histogram.variances(flow=True)], axis=-1)
        if not np.isfinite(sums).all():
            raise InputError(
                "The histogram holds NaN or infinity. Mend the weights that filled it."
            )
        place = {axis.name: i for i, axis in enumerate(histogram.axes)}
        for kind, axis in self.axes.items():
            own = np.moveaxis(sums, place[axis.name], 0)
            start, stop = int(axis.traits.underflow), axis.traits.underflow + axis.size
            if kind == "score":
                own = np.pad(own, [(1 - start, 1 + stop - len(own)), *[(0, 0)] * (own.ndim - 1)])
            elif own[stop:].any() or (own[:start].any() and kind != "category"):
                raise InputError(
                    f"Some events are off the axis {axis.name!r}. Give it all its values."
                )
            else:
                own = own[start:stop]
            sums = np.moveaxis(own, 0, place[axis.name])
        order = []
        for kind in ("process", "variation", "sum", "fold", "x", last):
            if kind == "x":
                order += [place[axis.name] for axis in self._x]
            elif kind == "sum":
                order.append(len(place))
            elif kind in self.axes:
                order.append(place[self.axes[kind].name])
            else:
                order.append((sums := sums[..., None]).ndim - 1)
        sums = sums.transpose(order)
        self._fill_unvaried(sums, labels, nominal)
        bins = [slice(int(a.traits.underflow), a.traits.underflow + a.size) for a in self._x]
        within: Any = (..., *bins, slice(None))
        inside, off_axis = sums[within], sums.copy()
        off_axis[within] = 0
        return inside.reshape(*sums.shape[:4], self.grid.size, -1), off_axis.reshape(
            *sums.shape[:3], -1
        ).sum(axis=-1)

    def processes(self, last: str) -> Iterator[_Process]:
        """A variation under which a process has no entry at all is one that it lacks."""
        if {"score", "category"} & self.axes.keys() != {last}:
            raise InputError(
                f"The histogram needs an axis of the {last}, and no other of scores or categories. "
                f'Name it with names={{"{last}": ...}}.'
            )
        labels = [str(one) for one in self.axes.get("variation", [self._names[NOMINAL]])]
        nominal = labels.index(check_choice("nominal variation", self._names[NOMINAL], labels))
        for name, sums, off_axis in zip(
            map(str, self.axes["process"]), *self._arranged(last, labels, nominal), strict=True
        ):
            role = self._role(name)
            others = [
                i
                for i in range(len(labels))
                if i != nominal and role != "data" and (sums[i].any() or off_axis[i].any())
            ]
            cutflow = {OFF_AXIS: _count(off_axis[nominal])} if off_axis[nominal].any() else {}
            cutflow[ACCEPTED] = _count(sums[nominal].sum(axis=(1, 2, 3)))
            entries = max(sum(events for events, _ in cutflow.values()), 1)
            digest = hashlib.sha256(name.encode() + sums.tobytes()).hexdigest()[:32]
            record = DatasetRecord(
                dataset=Dataset(name=name, role=role, process=name),
                files=(FileCoverage(path="histogram", uuid=digest, ranges=((0, entries),)),),
                fold_rules=("values",),
                cutflow={NOMINAL: cutflow},
            )
            yield _Process(
                record, [NOMINAL, *(labels[i] for i in others)], sums[[nominal, *others]]
            )


def _count(sums: Array) -> tuple[int, float]:
    """A histogram knows only the effective number of its events."""
    return round(float(divide(sums[SUMW] ** 2, sums[SUMW2]))), float(sums[SUMW])


def score_sums_of(given: GivenHist) -> ScoreSums:
    processes = list(given.processes("score"))
    edges = np.asarray(given.axes["score"].edges, float)
    if not np.isfinite(edges).all() or not 3 <= len(edges) < MAX_SLICES:
        raise InputError(
            f"The score's axis needs from 2 to {MAX_SLICES - 2} bins, with finite edges."
        )
    score_range: Any = (0.0, 1.0) if edges[0] >= 0 and edges[-1] <= 1.001 else (edges[0], edges[-1])
    layout = SumsLayout(
        grid=given.grid,
        slices=Slices(
            score_range="logit" if edges[0] < -1.001 else score_range,
            count=len(edges) + 1,
            edges=edges.tolist(),
        ),
        folds=check_count("The number of folds", processes[0].sums.shape[2], 1, MAX_FOLDS),
        variations="variation" in given.axes,
        shift_step=int(np.clip(len(edges) // _SHIFTS_ALONG_THE_SCORE, 1, BLOCK)),
    )
    parts = []
    for record, variations, sums in processes:
        role, arrays = record.dataset.role, {}
        if role == "data":
            record = record.model_copy(
                update={"cutflow": {NOMINAL: {NOT_TRAINED_ON: (record.entries_read, 0.0)}}}
            )
        else:
            padded = np.pad(sums[0], [(0, 0)] * 3 + [(0, layout.blocks * BLOCK - layout.width)])
            arrays = {
                f"{role}/{i}": one for i, one in enumerate(np.split(padded, layout.blocks, -1))
            }
            shifts = np.add.reduceat(
                sums[1:, SUMW] - sums[0, SUMW], range(0, layout.width, layout.shift_step), -1
            )
            for i in range(shifts.shape[-1]) if len(shifts) else ():
                arrays[f"{role}/{i}{SHIFTS}{json.dumps(variations[1:])}"] = shifts[..., i]
        parts.append(DatasetSums(record, arrays))
    notes = [
        "The histogram has no axis of folds, so no events can be held out. All figures will be in "
        'sample, and optimistic. Add an axis "fold", and fill it with the event number modulo 5.'
    ]
    return ScoreSums(layout, parts, given.notes + notes * (layout.folds == 1))


def _positions(given: GivenHist, thresholds: Thresholds) -> Array:
    """Where each threshold lies among the slices, shaped (bin, C + 1)."""
    grid, edges = given.grid, np.asarray(given.axes["score"].edges, float)
    pairs = zip(thresholds.fine_bins.components, grid.components, strict=False)
    coarse = any(not set(own.edges) <= set(theirs.edges) for own, theirs in pairs)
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


def template_sums_of(given: GivenHist, thresholds: Thresholds) -> TemplateSums:
    layout = TemplatesLayout(grid=given.grid, categorizer=thresholds.stored, cross_fit=False)
    check_template_size(layout.categories, layout.grid.size)
    if thresholds.grid.names not in ([], given.grid.names):
        raise InputError(
            f"The categorizer's axes are {listing(thresholds.grid.names)}, but the histogram has "
            f"{listing(given.grid.names) or 'none'}. Select or sum its other axes first."
        )
    parts, by_category = [], "category" in given.axes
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
        else:
            cuts, slices = (
                _positions(given, thresholds)[:, None],
                np.arange(sums.shape[-1])[:, None],
            )
            taken = (slices >= cuts[..., :-1]) & (slices < cuts[..., 1:])
        cells = (sums[..., None] * taken).sum(axis=-2).swapaxes(-1, -2)
        cutflow = dict(record.cutflow[NOMINAL], **{ACCEPTED: _count(cells[0].sum(axis=(1, 2)))})
        if (rejected := (sums[0] * ~taken.any(axis=-1)).sum(axis=(1, 2))).any():
            cutflow[REJECTED] = _count(rejected)
        record = record.model_copy(update={"cutflow": {NOMINAL: cutflow}})
        parts.append(DatasetSums(record, {array_key(str(record.dataset.role), variations): cells}))
    return TemplateSums(layout, parts, given.notes)
