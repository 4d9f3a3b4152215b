"""From the variations that were filled to the systematics of the fit."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, suggestion
from .description import Place, StoredModel, matches
from .sides import sides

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
        parts: dict[str, tuple[str, str]] = {}
        for name, pair in model.pairs.items():
            parts |= {pair.up: (name, "up"), pair.down: (name, "down")}
        require(parts, variations, "pairs")
        for kind in _GROUPS:
            for name, patterns in getattr(model, kind).items():
                require(patterns, variations, kind)
                parts |= {one: (name, kind) for one in variations if matches(one, patterns)}
        parts |= sides(set(variations) - parts.keys())
        known = {name for name, _ in parts.values()}
        require(
            {*model.variations, *model.ignore} - {"*"}, known | parts.keys(), "variations or ignore"
        )
        for field in ("smooth", "decorrelate"):
            require(set(getattr(model, field)) - {"*"}, known | model.correlate.keys(), field)
        require([name for names in model.correlate.values() for name in names], known, "correlate")

        def wanted(patterns: Sequence[str]) -> set[str]:
            return {
                own[0]
                for name, own in parts.items()
                if any(matches(n, patterns) for n in (name, own[0]))
            }

        counted = wanted(model.variations) - wanted(model.ignore)
        #: The systematic of each variation that counts, and its side or the kind of its group.
        self.parts = {name: own for name, own in sorted(parts.items()) if own[0] in counted}
        self._shared = {
            name: next((new for new, old in model.correlate.items() if matches(name, old)), name)
            for name in counted
        }
        self._apart = {
            name: {
                k
                for p, own in model.decorrelate.items()
                if matches(name, [p]) or matches(shared, [p])
                for k in own
            }
            for name, shared in self._shared.items()
        }
        if clash := set(self._shared.values()) & {*model.rates, *model.free}:
            raise InputError(
                f"{min(clash)!r} names both a variation and a rate or normalisation of the model. "
                "Rename the latter, or list the variation under ignore."
            )

    def differ_by_year(self, variations: Collection[str]) -> bool:
        return any("year" in self._apart[self.parts[v][0]] for v in variations if v in self.parts)

    def members(self, process: str, variations: Sequence[str]) -> dict[str, dict[str, list[int]]]:
        """For each systematic and side, the places of its variations among these."""
        found: dict[str, dict[str, list[int]]] = {}
        for row, variation in enumerate(variations):
            systematic, side = self.parts[variation]
            rows = found.setdefault(systematic, {}).setdefault(side, [])
            if rows and side not in _GROUPS:
                raise InputError(
                    f"Process {process!r}: {variations[rows[0]]!r} and {variation!r} are both the "
                    f"{side} side of {systematic!r}. Rename one, or state pairs in a FitModel."
                )
            rows.append(row)
        return dict(sorted(found.items()))

    def parameter(self, systematic: str, place: Place) -> str:
        own = (
            getattr(place, kind)
            for kind in ("process", "year", "region")
            if kind in self._apart[systematic]
        )
        return "_".join([self._shared[systematic], *filter(None, own)])

    def is_smoothed(self, systematic: str) -> bool:
        return any(
            matches(name, self._model.smooth) for name in (systematic, self._shared[systematic])
        )

    def about_sets(self) -> list[str]:
        lone = [name for name, (systematic, _) in self.parts.items() if name == systematic]
        stems = Counter(re.sub(r"\d+", "*", name) for name in lone)
        return [
            f"The {count} variations {stem} each get a parameter. If they are a set of PDFs or "
            "scales, that overstates their effect: list them under rms, hessian or envelope in a "
            "FitModel."
            for stem, count in stems.items()
            if count >= _LIKE_A_SET
        ]


def _require(patterns: Collection[str], known: Collection[str], field: str) -> None:
    for pattern in patterns:
        if not any(matches(name, [pattern]) for name in known):
            mend = suggestion(pattern, sorted(known)) if known else "Fill with variations=True."
            raise InputError(
                f"In the model, {pattern!r} under {field} matches no variation. {mend}"
            )


def shifts_of(rows: dict[str, list[int]], shifts: Array) -> Array:
    """One systematic's shifts up and down, from those of all variations."""
    if "envelope" in rows:
        own = shifts[rows["envelope"]]
        return np.stack([own.max(axis=0, initial=0), own.min(axis=0, initial=0)])
    if "rms" in rows:
        up = shifts[rows["rms"]].std(axis=0, ddof=min(1, len(rows["rms"]) - 1))
    elif "hessian" in rows:
        up = np.linalg.norm(shifts[rows["hessian"]], axis=0)
    elif len(rows) == 2:
        return shifts[[*rows["up"], *rows["down"]]]
    else:
        up = shifts[rows["up"][0]] if "up" in rows else -shifts[rows["down"][0]]
    return np.stack([up, -up])


def smoothed(shifts: Array, nominal: Array, variance: Array, runs: Array) -> Array:
    """Rows of shifts, with their ratio to the nominal smoothed, and their totals kept.

    The curvature within each run of neighbouring bins is penalised, as strongly as generalised
    cross-validation asks for. So a shift that is smooth already stays as it is.
    """
    used = np.flatnonzero((nominal > 0) & (variance > 0))
    bends = np.diff(np.eye(len(used)), 2, axis=0)[runs[used][2:] == runs[used][:-2]]
    if len(bends) < 2:
        return shifts
    error = np.sqrt(variance[used])
    bends = bends * error / nominal[used]
    stiffness, modes = np.linalg.eigh(bends.T @ bends)
    stiffness = np.maximum(stiffness, 0) / stiffness[-len(bends) :].mean()
    penalties = np.geomspace(1e-4, 1e5, 28)[:, None] * stiffness
    removed, pulls = penalties / (1 + penalties), (shifts[:, used] / error) @ modes
    misfit = pulls**2 @ removed.T**2
    # No more may be taken away than two independent samples could differ by.
    scores = np.where(misfit < 2 * len(used), misfit / removed.sum(axis=1) ** 2, np.inf)
    change = -((pulls * removed[scores.argmin(axis=1)]) @ modes.T) * error
    result = shifts.copy()
    result[:, used] += change - change.sum(axis=1, keepdims=True) * divide(
        nominal[used], nominal[used].sum()
    )
    return result
