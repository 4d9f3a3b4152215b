"""Histograms that an analysis has filled itself: their regions, processes and variations."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, check_choice, listing, suggestion
from ..binning.grid import Grid
from ..samples.metadata import ROLES
from ..samples.naming import NOMINAL_ENDING, has_side, has_word, may_be_data
from ..samples.records import NOMINAL, Dataset, DatasetRecord, FileCoverage
from ..samples.selection import ACCEPTED, OFF_AXIS
from .by_dataset import SUMW, SUMW2

KINDS = ("process", "variation", "fold", "score", "category")
_INCLUSIVE = r"all|total|incl|inclusive|baseline|presel|preselection|combined"
#: No real shift moves so many events out of one value of an axis, and none into it.
_TOO_MANY_TO_MIGRATE = 10


class GivenProcess(NamedTuple):
    record: DatasetRecord
    variations: list[str]
    #: Shaped (variation, Σw or Σw², fold, bin, slice or category), with the nominal first.
    sums: Array

    @classmethod
    def of(
        cls, dataset: Dataset, variations: list[str], sums: Array, off_axis: Array | None = None
    ) -> GivenProcess:
        cutflow = {OFF_AXIS: count_of(off_axis)} if off_axis is not None and off_axis.any() else {}
        cutflow[ACCEPTED] = count_of(sums[0].sum(axis=(1, 2, 3)))
        entries = max(sum(events for events, _ in cutflow.values()), 1)
        digest = hashlib.sha256(dataset.name.encode() + sums.tobytes()).hexdigest()[:32]
        record = DatasetRecord(
            dataset=dataset,
            files=(FileCoverage(path="histogram", uuid=digest, ranges=((0, entries),)),),
            fold_rules=("values",),
            cutflow={NOMINAL: cutflow},
        )
        return cls(record, variations, sums)


def _require_axis(kind: str, name: str, present: Collection[str]) -> None:
    if name not in present:
        raise InputError(
            f"The histogram has no axis {name!r}, but {listing(present, 20)}. "
            f'Say which is the {kind} with names={{"{kind}": ...}}.'
        )


class GivenHist:
    def __init__(
        self,
        histogram: Any,
        roles: Mapping[str, str],
        names: Mapping[str, str],
        dataset: str,
        control: bool,
    ) -> None:
        """A `dataset` names the process, unless an axis does. In a control region, any axis of
        the score is a part of x."""
        if not hasattr(histogram, "axes") or histogram.variances() is None:
            raise InputError(
                "Give a hist.Hist that knows its MC errors: fill it with "
                "storage=hist.storage.Weight()."
            )
        self._histogram = histogram
        self._roles = {str(pattern): role for pattern, role in roles.items()}
        self._dataset = dataset
        self._control = control
        self.present = present = [axis.name for axis in histogram.axes]
        self._names = {kind: kind for kind in (*KINDS, NOMINAL)} | dict(names)
        if not dataset:
            _require_axis("process", self._names["process"], present)
        kinds = KINDS[:3] if control else KINDS
        self.axes = {k: histogram.axes[self._names[k]] for k in kinds if self._names[k] in present}
        self.process_names = list(map(str, self.axes.get("process", [dataset])))
        self._x = [
            a for a in histogram.axes if a.name not in (axis.name for axis in self.axes.values())
        ]
        self.notes: list[str] = []
        for axis in self._x:
            self._check_component(axis)
        self.grid = Grid.of(self._x)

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
                    f"The variations {listing(names, len(names))} are empty for some values of "
                    f"{axis.name!r}, which are taken to keep their nominal yields."
                )

    def _arranged(self, last: str, labels: list[str], nominal: int) -> tuple[Array, Array]:
        """On the axes of x; and off them, with one bin for all of that."""
        histogram = self._histogram
        sums = np.stack([histogram.values(flow=True), histogram.variances(flow=True)], axis=-1)
        if not np.isfinite(sums).all():
            raise InputError("The histogram holds NaN or infinity. Fix the weights that filled it.")
        place = {axis.name: i for i, axis in enumerate(histogram.axes)}
        for kind, axis in self.axes.items():
            along = np.moveaxis(sums, place[axis.name], 0)
            start, stop = int(axis.traits.underflow), axis.traits.underflow + axis.size
            if kind == "score":
                along = np.pad(
                    along, [(1 - start, 1 + stop - len(along)), *[(0, 0)] * (along.ndim - 1)]
                )
            elif along[stop:].any() or (along[:start].any() and kind != "category"):
                raise InputError(
                    f"Some events are off the axis {axis.name!r}. Give it all its values."
                )
            else:
                along = along[start:stop]
            sums = np.moveaxis(along, 0, place[axis.name])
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
        by_bin = inside.reshape(*sums.shape[:4], self.grid.size, -1)
        return by_bin, off_axis.reshape(*sums.shape[:3], -1).sum(axis=-1)

    def processes(self, last: str) -> Iterator[GivenProcess]:
        """A variation under which a process has no entry at all is one that it lacks."""
        if {"score", "category"} & self.axes.keys() != {last} and not self._control:
            raise InputError(
                f"The histogram needs an axis of the {last}, and no other of scores or categories. "
                f'Name it with names={{"{last}": ...}}.'
            )
        labels = [str(label) for label in self.axes.get("variation", [self._names[NOMINAL]])]
        nominal = labels.index(check_choice("nominal variation", self._names[NOMINAL], labels))
        for name, sums, off_axis in zip(
            self.process_names, *self._arranged(last, labels, nominal), strict=True
        ):
            is_part = self._dataset not in ("", name)
            if is_part and not (sums.any() or off_axis.any()):
                continue
            role = self._role(name)
            others = [
                i
                for i in range(len(labels))
                if i != nominal and role != "data" and (sums[i].any() or off_axis[i].any())
            ]
            dataset = Dataset(name=f"{self._dataset}/" * is_part + name, role=role, process=name)
            variations = [NOMINAL, *(labels[i] for i in others)]
            yield GivenProcess.of(dataset, variations, sums[[nominal, *others]], off_axis[nominal])


def count_of(sums: Array) -> tuple[int, float]:
    """A histogram knows only the effective number of its events."""
    return round(float(divide(sums[SUMW] ** 2, sums[SUMW2]))), float(sums[SUMW])


class GivenRegion(NamedTuple):
    name: str
    control: bool
    #: One for each dataset, with the same axes.
    histograms: list[GivenHist]


def _by_dataset(
    given: Any, region: str, regions: Collection[str], axis: str, dataset: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yields the histograms of a region. Keys that name no region name datasets."""
    if isinstance(given, Mapping) and given.keys() & regions:
        if region in given:
            yield from _by_dataset(given[region], region, (), axis, dataset)
    elif isinstance(given, Mapping) and not dataset:
        for name, value in given.items():
            yield from _by_dataset(value, region, regions, axis, str(name))
    elif isinstance(given, Mapping) and not regions:
        raise InputError(
            f"{dataset!r} holds a dict of {listing(given)}, not a histogram. Pick one of them for "
            "each dataset, or name those to use as regions."
        )
    elif regions and axis not in [axis.name for axis in getattr(given, "axes", ())]:
        raise InputError(
            f"Nothing tells the regions {listing(regions)} apart in {dataset or 'the histogram'}. "
            f"Give a dict with these keys, or a histogram with an axis {axis!r}."
        )
    elif not regions or region in list(given.axes[axis]):
        yield dataset, given[{axis: region}] if regions else given


def given_regions(
    given: Any,
    roles: Mapping[str, str],
    names: Mapping[str, str] | None,
    signal_regions: Any,
    control_regions: Any,
) -> list[GivenRegion]:
    """Sorts what `from_hist` takes by region. A lone region has the name ""."""
    names = dict(names or {})
    for kind in names:
        check_choice("key of names:", kind, (*KINDS, "region", NOMINAL))
    signal, control = (
        [r] if isinstance(r, str) else [*r] for r in (signal_regions, control_regions)
    )
    named = [name for name in signal + control if name]
    if len(set(named)) < len(named) or (control and not any(signal)):
        raise InputError("With several regions, name each once, and some as signal regions.")
    regions = []
    for name in (signal or [""]) + control:
        pairs = _by_dataset(given, name, named, names.get("region", "region"))
        parts = [GivenHist(item, roles, names, dataset, name in control) for dataset, item in pairs]
        if not parts:
            raise InputError(f"No histogram is given for the region {name!r}. Check its name.")
        first = parts[0]
        if any(
            p.grid != first.grid or p.axes.get("score") != first.axes.get("score") for p in parts
        ):
            raise InputError(
                f"The datasets' histograms{f' of {name!r}' * bool(name)} differ in their axes. "
                "Fill all with the same. If one holds the process or variation, say so in names."
            )
        regions.append(GivenRegion(name, name in control, parts))
    histograms = [part for region in regions for part in region.histograms]
    for kind in names.keys() & KINDS:
        _require_axis(
            kind, names[kind], sorted({n for histogram in histograms for n in histogram.present})
        )
    processes = {name for histogram in histograms for name in histogram.process_names}
    histograms[0].notes.extend(
        f"{pattern!r} under roles matches no process. {suggestion(pattern, sorted(processes))}"
        for pattern in map(str, roles)
        if not any(fnmatchcase(name, pattern) or name == pattern for name in processes)
    )
    return regions
