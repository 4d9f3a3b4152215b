"""Measured parameters, and the terms through which they change the yields.

A yield is its nominal value plus some *terms*. Each is a template, times a product of the
parameters' offsets from their nominal values. EFT coefficients come with their terms. Those of a
sampled parameter make the cubic spline through its samples, which is a parabola for three samples
and a line for two.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing, suggestion
from .eft import coefficients_of, term_name
from .records import NOMINAL

#: A term that is this small beside the nominal yields is a rounding error.
_ROUNDING = 1e-9


class Parameter(NamedTuple):
    """They sort in the order of the model."""

    place: int
    name: str
    nominal: float = 0.0
    #: The yields are known between these values.
    low: float = -math.inf
    high: float = math.inf


class Term(NamedTuple):
    """What multiplies one template."""

    parameters: tuple[Parameter, ...]
    #: For a piece of a spline: the offset from which it counts, away from the nominal value.
    knot: float | None = None

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def factor(self, offsets: Mapping[str, float]) -> float:
        """Returns its value at some offsets from the nominal values."""
        if self.knot is None:
            return math.prod(offsets[name] for name in self.names)
        beyond = max if self.knot >= 0 else min
        return math.prod(beyond(offsets[name] - self.knot, 0.0) for name in self.names)


class Parameters:
    """Those of a model's `measure`, which holds each one's variations by value, or none."""

    def __init__(self, measure: Mapping[str, Mapping[float, str]], linear: bool = False) -> None:
        self.by_name: dict[str, Parameter] = {}
        #: The variations that sample each parameter, beside the nominal.
        self.samples: dict[str, list[str]] = {}
        #: Each term as a sum of the shifts of some variations.
        self._mixtures: dict[Term, dict[str, float]] = {}
        for place, (name, samples) in enumerate(measure.items()):
            self.by_name[name] = Parameter(place, name)
            if samples:
                self._add_spline(name, samples)
        self.coefficients = [name for name in measure if name not in self.samples]
        for order in (1, 2):
            for names in combinations_with_replacement(self.coefficients, order):
                term = Term(tuple(self.by_name[name] for name in names))
                self._mixtures[term] = {term_name(names): 1.0}
        if linear:
            self._mixtures = {t: m for t, m in self._mixtures.items() if len(t.parameters) == 1}

    def _add_spline(self, name: str, samples: Mapping[float, str]) -> None:
        (nominal,) = (value for value, variation in samples.items() if variation == NOMINAL)
        values = sorted(samples)
        parameter = self.by_name[name]._replace(nominal=nominal, low=values[0], high=values[-1])
        terms = [Term((parameter,) * power) for power in range(1, min(len(values), 4))]
        terms += [Term((parameter,) * 3, knot - nominal) for knot in values[2:-2]]
        values.remove(nominal)
        factors = [[term.factor({name: value - nominal}) for term in terms] for value in values]
        self.by_name[name] = parameter
        self.samples[name] = [samples[value] for value in values]
        for term, shares in zip(terms, np.linalg.inv(factors), strict=True):
            self._mixtures[term] = dict(zip(self.samples[name], shares, strict=True))

    @property
    def variations(self) -> set[str]:
        """All that the terms are made of."""
        return {name for mixture in self._mixtures.values() for name in mixture}

    def check(self, variations: Collection[str]) -> None:
        """Refuses a parameter that is not among the variations and terms that were filled."""
        known = sorted({name for variation in variations for name in coefficients_of(variation)})
        for name in self.coefficients:
            if name not in known:
                remedy = "Give the terms as Observables(eft=...), or the variations that sample it."
                raise InputError(
                    f"In the model, {name!r} under measure is no EFT coefficient of any dataset. "
                    + (suggestion(name, known) if known else remedy)
                )
        others = sorted(name for name in variations if not coefficients_of(name))
        for name, samples in self.samples.items():
            if absent := [sample for sample in samples if sample not in variations]:
                raise InputError(
                    f"In the model, {absent[0]!r} under {name!r} is no variation. "
                    + (suggestion(absent[0], others) if others else "Fill with variations=True.")
                )

    def terms(self, process: str, nominal: Array, shifts: Mapping[str, Array]) -> dict[Term, Array]:
        """Returns the templates of a process's terms, from its shifts by variation."""
        for name, samples in self.samples.items():
            if 0 < len(absent := [s for s in samples if s not in shifts]) < len(samples):
                raise InputError(
                    f"The process {process!r} has some samples of {name!r}, but lacks "
                    f"{listing(absent)}. Add those, or leave their values out of measure."
                )
        templates = {}
        for term, mixture in self._mixtures.items():
            if mixture.keys() <= shifts.keys():
                template = np.sum([share * shifts[name] for name, share in mixture.items()], axis=0)
                least = _ROUNDING * np.abs(nominal).max() * max(map(abs, mixture.values()))
                if np.abs(template).max() > least:
                    templates[term] = template
        return templates

    def leading_terms(self, quadratic: Collection[str]) -> list[Term]:
        """Returns each parameter's linear term, or its square if it is among `quadratic`."""
        return [Term((p,) * (2 if p.name in quadratic else 1)) for p in self.by_name.values()]
