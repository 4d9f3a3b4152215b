"""Templates made fit for a likelihood: no empty or negative bins, and variations in pairs."""

import re
from dataclasses import dataclass, field

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing
from ..binning.grid import Grid
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.template_sums import TemplateSums, Yields
from ..samples.records import NOMINAL

_SIDE = re.compile(r"(.+?)(?:_?(Up|Down)|[_ .-](up|down|UP|DOWN))", re.DOTALL)


@dataclass(frozen=True)
class Sample:
    role: str
    #: Σw and Σw².
    nominal: Array
    #: Up and down, by the name of the systematic.
    systematics: dict[str, tuple[Array, Array]]


@dataclass(frozen=True)
class Channel:
    name: str
    edges: Array
    samples: dict[str, Sample]
    data: Array

    def total(self, role: str) -> Array:
        parts = (sample.nominal for sample in self.samples.values() if sample.role == role)
        return sum(parts, np.zeros((2, len(self.data))))


@dataclass
class Channels:
    channels: list[Channel] = field(default_factory=list)
    #: All that was done to the templates.
    notes: list[str] = field(default_factory=list)


def _side(variation: str) -> tuple[str, str]:
    match = _SIDE.fullmatch(variation)
    return (match[1], (match[2] or match[3]).lower()) if match else (variation, "up")


def _pairs(name: str, process: Yields) -> dict[str, dict[str, str]]:
    pairs: dict[str, dict[str, str]] = {}
    for variation in sorted(set(process.sums) - {NOMINAL}):
        systematic, side = _side(variation)
        if (other := pairs.setdefault(systematic, {}).setdefault(side, variation)) != variation:
            raise InputError(
                f"Process {name!r}: {other!r} and {variation!r} are both the {side} side of "
                f"{systematic!r}. Rename one."
            )
    return pairs


def _about_variations(yields: dict[str, Yields]) -> list[str]:
    pairs = {name: _pairs(name, one) for name, one in yields.items() if one.role != "data"}
    notes = []
    for systematic in sorted({systematic for own in pairs.values() for systematic in own}):
        if lacking := [name for name, own in pairs.items() if systematic not in own]:
            notes.append(f"{systematic!r} does not act on {listing(lacking)}, which lack(s) it.")
        if single := [name for name, own in pairs.items() if len(own.get(systematic, "")) == 1]:
            notes.append(
                f"{systematic!r} has one side only for {listing(single)}. The other is its mirror "
                "image about the nominal, down to zero at most."
            )
    return notes


def _total(process: Yields) -> float:
    return float(process.sums[NOMINAL][SUMW].sum())


def _absorb_negative(
    processes: dict[str, Yields], name: str, notes: list[str]
) -> dict[str, Yields] | None:
    """The processes with a positive yield, holding the others too; or None if there are none."""
    kept = {n: one for n, one in processes.items() if one.role == "data"}
    absorbed = []
    for role in ("signal", "background"):
        own = {
            n: p for n, p in processes.items() if p.role == role and p.sums[NOMINAL][SUMW2].any()
        }
        if (own or role == "background") and sum(map(_total, own.values())) <= 0:
            return None
        while own and _total(own[least := min(own, key=lambda n: _total(own[n]))]) <= 0:
            negative = own.pop(least)
            most = max(own, key=lambda n: _total(own[n]))
            own[most] += negative
            absorbed.append(f"{name}: {least!r} has no positive yield, and was added to {most!r}.")
        kept |= own
    notes += absorbed
    return kept


def _groups(
    yields: dict[str, Yields], categories: int, notes: list[str]
) -> dict[str, dict[str, Yields]]:
    """Each category's processes. One that cannot be fitted alone joins its neighbour."""

    def summed(members: list[int]) -> dict[str, Yields]:
        return {
            name: Yields(
                one.role, {v: sums[:, members].sum(axis=1) for v, sums in one.sums.items()}
            )
            for name, one in yields.items()
        }

    done: list[list[int]] = []
    waiting: list[int] = []
    for c in reversed(range(categories)):
        if not any(one.sums[NOMINAL][SUMW2, c].any() for one in yields.values()):
            notes.append(f"Category {c} holds no events, and has no channel.")
        elif _absorb_negative(summed(waiting := [c, *waiting]), "", []) is not None:
            done, waiting = [waiting, *done], []
    while waiting and done:
        if _absorb_negative(summed(waiting := waiting + done.pop(0)), "", []) is not None:
            done, waiting = [waiting, *done], []
    if not done:
        raise InputError(
            "The templates hold no background, or a negative signal. See their cutflow."
        )
    groups = {}
    for members in done:
        name = "category" + "_".join(map(str, members))
        if len(members) > 1:
            notes.append(
                f"Categories {listing(members)} share a channel: one lacks a positive yield."
            )
        groups[name] = _absorb_negative(summed(members), name, notes) or {}
    return groups


def _bin_starts(processes: dict[str, Yields]) -> list[int]:
    """Where merged bins begin, so that no template is negative and every one has a background."""
    simulated = [one for one in processes.values() if one.role != "data"]
    templates = np.array([sums[SUMW] for one in simulated for sums in one.sums.values()])
    variations = {name for one in simulated for name in one.sums}
    backgrounds = np.array(
        [sum(one.of(v)[SUMW] for one in simulated if one.role == "background") for v in variations]
    )

    def sound(start: int, stop: int) -> bool:
        positive = (backgrounds[:, start:stop].sum(axis=1) > 0).all()
        return bool(positive and (templates[:, start:stop].sum(axis=1) >= 0).all())

    starts, bins = [0], templates.shape[1]
    for stop in range(1, bins):
        if sound(starts[-1], stop):
            starts.append(stop)
    while len(starts) > 1 and not sound(starts[-1], bins):
        starts.pop()
    return starts


def _channel(name: str, processes: dict[str, Yields], grid: Grid, notes: list[str]) -> Channel:
    order, usable = grid.unrolled, {}
    for process, one in processes.items():
        sums = {v: s[:, order] for v, s in one.sums.items() if v == NOMINAL or s[SUMW].sum() > 0}
        if lost := sorted(one.sums.keys() - sums.keys()):
            notes.append(
                f"{name}: {process!r} has no positive yield in {listing(lost)}, so not there."
            )
        usable[process] = Yields(one.role, sums)
    starts = _bin_starts(usable)
    if len(starts) < grid.size:
        joined = grid.describe(np.delete(order, starts))
        notes.append(
            f"{name}: to avoid empty or negative bins, these joined the bin before: {joined}."
        )
    samples, data = {}, np.zeros(len(starts))
    for process, one in usable.items():
        merged = {v: np.add.reduceat(sums, starts, axis=1) for v, sums in one.sums.items()}
        nominal = merged[NOMINAL]
        if one.role == "data":
            data += nominal[SUMW]
            continue
        systematics = {}
        for systematic, sides in _pairs(process, one).items():
            mirror = np.maximum(2 * nominal[SUMW] - merged[next(iter(sides.values()))][SUMW], 0.0)
            other = mirror if mirror.any() else nominal[SUMW]
            up, down = (merged[sides[s]][SUMW] if s in sides else other for s in ("up", "down"))
            systematics[systematic] = up, down
        samples[process] = Sample(one.role, nominal, systematics)
    plain = len(grid.components) == 1 and grid.components[0].edges
    edges = np.array(plain or np.arange(grid.size + 1.0))
    return Channel(name, edges[[*starts, grid.size]], samples, data)


def prepare_channels(sums: TemplateSums) -> Channels:
    yields, grid = sums.yields, sums.layout.grid
    result = Channels(notes=_about_variations(yields))
    for name, processes in _groups(yields, sums.layout.categories, result.notes).items():
        result.channels.append(_channel(name, processes, grid, result.notes))
    return result
