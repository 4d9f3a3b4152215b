"""From the variations that were filled to the systematics of the fit."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, suggestion
from ..histograms.yields import Yields
from ..samples.eft import coefficients_of
from .description import Place, StoredModel, matches
from .sides import doubts, sides

_GROUPS = ("envelope", "rms", "hessian")
_LIKE_A_SET = 8  # so many numbered variations without a side are replicas or eigenvectors


class Systematics:
    """What each variation is to the fit: a side of a systematic, or a member of a group."""

    def __init__(
        self, model: StoredModel, variations: Collection[str], *, complete: bool = True
    ) -> None:
        """If the variations are `complete`, each that the model names must be among them."""
        self._model = model
        require = _require if complete else lambda *_: None
        sampling = {v for samples in model.measure.values() for v in samples.values()}
        siblings = sides(name for name in variations if not coefficients_of(name))
        variations = siblings.keys() - sampling
        parts: dict[str, tuple[str, str]] = {}
        for name, pair in model.pairs.items():
            parts |= {pair.up: (name, "up"), pair.down: (name, "down")}
        require(parts, variations, "pairs")
        for kind in _GROUPS:
            for name, patterns in getattr(model, kind).items():
                require(patterns, variations, kind)
                parts |= {v: (name, kind) for v in variations if matches(v, patterns)}
        guessed = sides(set(variations) - parts.keys())
        parts |= guessed
        known = {name for name, _ in parts.values()}
        named = {*model.variations, *model.ignore} - {"*"}
        require(named, known | parts.keys(), "variations or ignore")
        for field in ("smooth", "decorrelate"):
            require(set(getattr(model, field)) - {"*"}, known | model.correlate.keys(), field)
        require([name for names in model.correlate.values() for name in names], known, "correlate")

        def wanted(patterns: Sequence[str]) -> set[str]:
            """The systematics that match, or that have a variation which does."""
            matching = {name for name in (*parts, *known) if matches(name, patterns)}
            return {of for name, (of, _) in parts.items() if name in matching or of in matching}

        counted = wanted(model.variations) - wanted(model.ignore)
        #: The systematic of each variation that counts, and its side or the kind of its group.
        self.parts = {name: part for name, part in sorted(parts.items()) if part[0] in counted}
        measured = {siblings[name][0] for name in sampling & siblings.keys()}
        if stray := [name for name in self.parts if siblings.get(name, "-")[0] in measured]:
            raise InputError(
                f"{stray[0]!r} would be a nuisance parameter, while its other side is measured. "
                "List it under measure too, or under ignore."
            )
        if clash := {name for name, _ in self.parts.values()} & model.measure.keys():
            raise InputError(
                f"{min(clash)!r} names a systematic and a measured parameter. Rename one."
            )
        self._doubts = doubts({name: guessed[name] for name in self.parts if name in guessed})
        self._shared = {
            name: next((new for new, old in model.correlate.items() if matches(name, old)), name)
            for name in counted
        }
        #: What each systematic is decorrelated by.
        self._apart: dict[str, set[str]] = {name: set() for name in counted}
        for (name, shared), pattern in product(self._shared.items(), model.decorrelate):
            if matches(name, [pattern]) or matches(shared, [pattern]):
                self._apart[name].update(model.decorrelate[pattern])
        if clash := set(self._shared.values()) & model.free.keys():
            raise InputError(
                f"{min(clash)!r} names both a variation and a free normalisation of the model. "
                "Rename the latter, or list the variation under ignore."
            )

    def differ_by_year(self, variations: Collection[str]) -> bool:
        return any("year" in self._apart[self.parts[v][0]] for v in variations if v in self.parts)

    def members(self, process: Yields) -> dict[str, dict[str, list[str]]]:
        """Returns a process's variations by systematic, and by side or kind of group."""
        members: dict[str, dict[str, list[str]]] = {}
        for variation in (name for name in self.parts if name in process.sums):
            systematic, side = self.parts[variation]
            names = members.setdefault(systematic, {}).setdefault(side, [])
            if names and side not in _GROUPS:
                raise InputError(
                    f"Process {process.process!r}: {names[0]!r} and {variation!r} are both the "
                    f"{side} side of {systematic!r}. Rename one, or state pairs in a FitModel."
                )
            names.append(variation)
        return dict(sorted(members.items()))

    def parameter(self, systematic: str, place: Place) -> str:
        kinds = [kind for kind in ("process", "year", "region") if kind in self._apart[systematic]]
        endings = (getattr(place, kind) for kind in kinds)
        return "_".join([self._shared[systematic], *filter(None, endings)])

    def is_smoothed(self, systematic: str) -> bool:
        names = systematic, self._shared[systematic]
        return any(matches(name, self._model.smooth) for name in names)

    def about_names(self) -> list[str]:
        """Returns a warning for each doubtful guess from the names of the variations."""
        sizes = Counter(systematic for systematic, _ in self.parts.values())
        lone = [
            name
            for name, (systematic, side) in self.parts.items()
            if sizes[systematic] == 1 and side not in _GROUPS
        ]
        stems = Counter(re.sub(r"\d+", "*", name) for name in lone)
        return self._doubts + [
            f"The {count} variations {stem} each get a parameter. If they are a set of PDFs or "
            "scales, that overstates their effect: list them under rms, hessian or envelope in a "
            "FitModel."
            for stem, count in stems.items()
            if count >= _LIKE_A_SET
        ]


def _require(patterns: Collection[str], known: Collection[str], field: str) -> None:
    for pattern in patterns:
        if not any(matches(name, [pattern]) for name in known):
            remedy = suggestion(pattern, sorted(known)) if known else "Fill with variations=True."
            raise InputError(
                f"In the model, {pattern!r} under {field} matches no variation. {remedy}"
            )


def shifts_of(
    members: dict[str, list[str]],
    shifts: Mapping[str, Array],
    by_dataset: Collection[Collection[str]],
) -> Array:
    """Returns one systematic's shifts up and down, from those of its variations by name.

    `by_dataset` holds the variations that each dataset of the process has.
    """
    if "envelope" in members:
        spread = np.array([shifts[name] for name in members["envelope"]])
        return np.stack([spread.max(axis=0, initial=0), spread.min(axis=0, initial=0)])
    if "rms" in members:
        sets = _whole_sets(members["rms"], by_dataset)
        replicas = [_without_mirrors(names, shifts) for names in sets]
        up = sum(rows.std(axis=0, ddof=min(1, len(rows) - 1)) for rows in replicas)
    elif "hessian" in members:
        up = np.linalg.norm(_without_mirrors(members["hessian"], shifts), axis=0)
    elif len(members) == 2:
        return np.array([shifts[members[side][0]] for side in ("up", "down")])
    else:
        up = shifts[members["up"][0]] if "up" in members else -shifts[members["down"][0]]
    return np.array([up, -up])


def _without_mirrors(names: Sequence[str], shifts: Mapping[str, Array]) -> Array:
    """Returns one shift for each member of a set, which may have come as an up and a down side.

    A member that equals the nominal is the set's central one, or pads the set.
    """
    moving = [name for name in names if shifts[name].any()] or names
    by_member: dict[str, list[Array]] = {}
    for name, (member, side) in sides(moving).items():
        by_member.setdefault(member, []).append(shifts[name] if side == "up" else -shifts[name])
    return np.array([np.mean(pair, axis=0) for pair in by_member.values()])


def _whole_sets(names: Sequence[str], by_dataset: Collection[Collection[str]]) -> list[list[str]]:
    """Returns sets of replicas that together vary each dataset once.

    A replica that only some datasets have would thin out the spread of the others. So those that
    most datasets share are used, and the spreads of datasets that share none are added.
    """
    by_holders: dict[frozenset[int], list[str]] = {}
    for name in names:
        holders = frozenset(i for i, variations in enumerate(by_dataset) if name in variations)
        by_holders.setdefault(holders, []).append(name)
    sets: list[list[str]] = []
    varied: set[int] = set()
    for holders in sorted(by_holders, key=lambda h: (len(by_holders[h]) > 1, len(h)), reverse=True):
        if not sets or (holders and not holders & varied):
            sets.append(by_holders[holders])
            varied |= holders
    return sets
