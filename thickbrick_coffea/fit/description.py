"""A fit model as it is stored, and what it says about each process and channel."""

from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from .._io.formats import Stored
from .._util.errors import InputError, check_choice, listing, suggestion
from ..histograms.yields import RegionYields, Yields
from ..samples.parameters import Parameters
from ..samples.records import NOMINAL

STRENGTH = "mu"
MAX_MEASURED = 10


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | dict) else value


def _all_or_none(value: Any) -> Any:
    return ["*"] * value if isinstance(value, bool) else _listed(value)


def _by_parameter(value: Any) -> Any:
    """EFT coefficients are given by their names alone."""
    if isinstance(value, dict):
        return {name: samples or {} for name, samples in value.items()}
    names = _listed(value)
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError("give the names of EFT coefficients, or a dict of each one's samples")
    return {name: {} for name in names}


def _both_sides(value: Any) -> Any:
    sides = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(f, bool | str | dict | None) or not 0.1 < f < 10 for f in sides):
        raise ValueError(
            "a rate is a factor between 0.1 and 10, such as 1.016 for 1.6%, or a pair of factors "
            "(down, up), such as (0.94, 1.06)"
        )
    return (1 / value, value) if sides is not value else value


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Patterns = Annotated[tuple[str, ...], BeforeValidator(_all_or_none)]
Kinds = Annotated[tuple[Literal["process", "year", "region"], ...], BeforeValidator(_listed)]


class Pair(Stored):
    up: str
    down: str


class Place(NamedTuple):
    """Where some events are: a selector such as "top@2018" picks among these."""

    process: str
    role: str
    year: str | None
    region: str
    #: The values of the discrete axes, such as "ee".
    labels: tuple[str, ...] = ()
    #: Whether the process is estimated from collision data.
    from_data: bool = False


def place_of(process: Yields, region: RegionYields) -> Place:
    """Returns the place of a process in a region."""
    return Place(process.process, process.role, process.year, region.name, (), process.from_data)


def matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def selects(selector: str, place: Place) -> bool:
    process, *qualifiers = [selector] if selector == place.process else selector.split("@")
    labels = [name for name in (place.year, place.region, *place.labels) if name]
    qualified = all(any(matches(name, [qualifier]) for name in labels) for qualifier in qualifiers)
    return place.role != "data" and matches(place.process, [process]) and qualified


class Selectors(dict[Place, list[str]]):
    """Those that select each place. A datacard gives thousands, so they are tried only once."""

    def __init__(self, selectors: Iterable[str]) -> None:
        self._all = dict.fromkeys(selectors)

    def __missing__(self, place: Place) -> list[str]:
        self[place] = [selector for selector in self._all if selects(selector, place)]
        return self[place]


def is_for_all(selector: str) -> bool:
    """Returns whether a selector names no process in particular."""
    return selector.partition("@")[0] == "*"


class StoredModel(Stored):
    """What a `FitModel` holds. The fields are its arguments."""

    rates: dict[str, dict[str, Annotated[tuple[float, float], BeforeValidator(_both_sides)]]] = {}
    free: dict[str, Names] = {}
    hypotheses: dict[str, Names] = {}
    signals: dict[str, Names] = {}
    variations: Patterns = ("*",)
    ignore: Names = ()
    pairs: dict[str, Pair] = {}
    envelope: dict[str, Names] = {}
    rms: dict[str, Names] = {}
    hessian: dict[str, Names] = {}
    correlate: dict[str, Names] = {}
    decorrelate: dict[str, Kinds] = {}
    smooth: Patterns = ()
    prune: float = Field(default=0.0, ge=0, lt=1)
    background_function: int | None = Field(default=None, ge=0, le=6)
    max_spurious_signal: float = Field(default=0.2, gt=0)
    blind_window: tuple[float, float] | None = None
    peaking: Names = ()
    show_data: Annotated[tuple[str | dict[str, JsonValue], ...], BeforeValidator(_listed)] = ()
    measure: Annotated[dict[str, dict[float, str]], BeforeValidator(_by_parameter)] = {}
    linear: bool = False
    smooth_noisy: bool = True
    channels: Literal["category", "region"] = "category"

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        shapes = [*self.pairs, *self.envelope, *self.rms, *self.hessian]
        # A rate may share its parameter with a shape.
        names = [*self.strengths, *self.measure, *self.free, *shapes, *self.rates.keys() - shapes]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"two parameters are called {twice[0]!r}; rename one")
        if self.hypotheses and self.signals:
            raise ValueError(
                "hypotheses are tested one at a time, and signals are measured together; give "
                "one of the two"
            )
        if empty := [n for n, names in (self.hypotheses | self.signals).items() if not names]:
            raise ValueError(f"{empty[0]!r} names no process; list its signals")
        if self.channels == "region" and self.background_function is not None:
            raise ValueError(
                "a background_function needs a channel for each category; leave channels out"
            )
        for name in ("blind_window", "peaking"):
            if getattr(self, name) and self.background_function is None:
                raise ValueError(f"{name} is for a background_function; give its degree too")
        return self

    @model_validator(mode="after")
    def _can_be_measured(self) -> Self:
        if self.measure and (self.hypotheses or self.signals):
            raise ValueError(
                "measure goes with neither hypotheses nor signals; to let a signal's rate float, "
                "name it under free"
            )
        if len(self.measure) > MAX_MEASURED:
            raise ValueError(f"at most {MAX_MEASURED} parameters can be measured; list fewer")
        if self.linear and not self.measure:
            raise ValueError("linear is for the parameters under measure; give those too")
        variations = [v for samples in self.measure.values() for v in samples.values()]
        for name, samples in self.measure.items():
            values = list(samples.values())
            is_twice = any(variations.count(v) > 1 for v in values if v != NOMINAL)
            if samples and (values.count(NOMINAL) != 1 or len(values) < 2 or is_twice):
                raise ValueError(
                    f"{name!r} needs two or more values, one of them for 'nominal' and each other "
                    "for a variation of its own, as in {124.5: 'mHDown', 125: 'nominal'}"
                )
        return self

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.measure, self.linear)

    @property
    def strengths(self) -> list[str]:
        return list(self.signals) or [STRENGTH]

    @property
    def first_hypothesis(self) -> str | None:
        return next(iter(self.hypotheses), None)

    def strength_of(self, process: str) -> str:
        """The parameter that multiplies this signal."""
        strengths = [name for name, patterns in self.signals.items() if matches(process, patterns)]
        if self.signals and len(strengths) != 1:
            raise InputError(
                f"In the model, the signal {process!r} stands under "
                f"{listing(strengths) or 'none'} of the signals. List it under exactly one, or "
                "give it the role of a background."
            )
        return strengths[0] if strengths else STRENGTH

    def chosen(self, hypothesis: str | None) -> Names:
        """The patterns of the signals that are in the fit."""
        if hypothesis is not None and not self.hypotheses:
            raise InputError("The model has no hypotheses. Leave hypothesis out, or list them.")
        if hypothesis is not None:
            return self.hypotheses[check_choice("hypothesis", hypothesis, self.hypotheses)]
        if len(self.hypotheses) > 1:
            raise InputError(
                "Each hypothesis has a fit of its own. Name one with hypothesis=: "
                f"{listing(self.hypotheses, 20)}."
            )
        return next(iter(self.hypotheses.values()), ("*",))

    def check_signals(self, processes: Collection[str]) -> None:
        for name, patterns in (self.hypotheses | self.signals).items():
            for pattern in patterns:
                if not any(matches(process, [pattern]) for process in processes):
                    raise InputError(
                        f"In the model, {pattern!r} under {name!r} matches no signal process. "
                        + suggestion(pattern, sorted(processes))
                    )

    def _selectors(self) -> Iterator[tuple[str, str]]:
        for name, selectors in (*self.rates.items(), *self.free.items(), ("peaking", self.peaking)):
            yield from ((name, selector) for selector in selectors)

    @cached_property
    def _matching(self) -> Selectors:
        return Selectors(selector for _, selector in self._selectors())

    def check_selectors(self, places: Collection[Place], years: Collection[str]) -> None:
        used = {selector for place in places for selector in self._matching[place]}
        for name, selector in self._selectors():
            if selector not in used:
                simulated = [place for place in places if place.role != "data"]
                others = {n for p in simulated for n in (*years, p.region, *p.labels) if n}
                after = f" After an @ may stand: {listing(sorted(others), 20) or 'nothing here'}."
                raise InputError(
                    f"In the model, {selector!r} under {name!r} matches no simulated process. "
                    + suggestion(selector.partition("@")[0], sorted({p.process for p in simulated}))
                    + after * ("@" in selector)
                )

    def tells_years_apart(self, year: str | None, process: str) -> bool:
        parts = (selector.split("@") for _, selector in self._selectors())
        return year is not None and any(
            matches(process, [first]) and matches(year, rest) for first, *rest in parts
        )

    def rates_at(self, place: Place) -> dict[str, tuple[float, float]]:
        """Down and up. Where several selectors match, the most specific one holds.

        "*" stands for all simulation: the luminosity does not scale what is taken from data.
        """

        def specificity(selector: str) -> tuple[bool, int, int]:
            return selector.partition("@")[0] == place.process, selector.count("@"), len(selector)

        selectors = {s for s in self._matching[place] if not (place.from_data and is_for_all(s))}
        rates = {}
        for name, factors in self.rates.items():
            if matching := list(filter(selectors.__contains__, factors)):
                rates[name] = factors[max(matching, key=specificity)]
        return {name: pair for name, pair in rates.items() if pair != (1, 1)}

    def free_at(self, place: Place) -> list[str]:
        selectors = set(self._matching[place])
        return [name for name, members in self.free.items() if not selectors.isdisjoint(members)]
