"""Weights that are quadratic in EFT coefficients, in the columns of topcoffea's HistEFT.

The nominal weight is the one with all coefficients at zero. Each other term is filled like a
variation whose weight is the nominal one plus that term, so that its shift is the term itself.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Array, as_floats, unmask
from .._util.errors import InputError, listing
from .observables import Observables, changes, plain
from .selection import Selection, passing, weights_of

MAX_COEFFICIENTS = 40
_PREFIX = "EFT term: "


def term_name(coefficients: Iterable[str]) -> str:
    """Returns the name of the variation that holds the product of these coefficients."""
    return _PREFIX + "*".join(sorted(coefficients))


def coefficients_of(variation: str) -> list[str]:
    """Returns the one or two coefficients of a term, and none for any other variation."""
    return variation.removeprefix(_PREFIX).split("*") if variation.startswith(_PREFIX) else []


def is_needed(variation: str, measured: Collection[str]) -> bool:
    """Returns False for a term that is zero because one of its coefficients is not measured."""
    return all(name in measured for name in coefficients_of(variation))


def about_wanted(wanted: Iterable[str], variations: Iterable[str]) -> tuple[str, ...]:
    """Returns a warning if a pass was to keep coefficients that it did not find."""
    present = {name for variation in variations for name in coefficients_of(variation)}
    absent = [repr(name) for name in wanted if name not in present]
    text = (
        f"eft_coefficients names {listing(absent)}, which no dataset has. The terms of all that it "
        "does not name are LEFT OUT. Spell them as in Observables.eft, in the same letter case."
    )
    return (text,) * bool(absent)


class EftTerms(NamedTuple):
    """What `with_eft` makes of `Observables.eft`."""

    #: Shaped (event, column).
    table: Array
    #: The weight that the terms multiply.
    weight: Array
    #: The column of each term that is to be filled, by its name.
    columns: dict[str, int]


def check_coefficients(names: Any) -> list[str]:
    """Returns the names of some coefficients as a list."""
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    is_name = [isinstance(name, str) and name and "*" not in name for name in listed]
    if not all(is_name) or len(set(listed)) < len(listed):
        raise InputError(
            f"The EFT coefficients need distinct names without a *, but have {listing(listed, 30)}."
        )
    return [str(name) for name in listed]


def split_eft(eft: Any) -> tuple[Array | None, list[str]]:
    """Returns the terms as a table with NaN for None, or None if there are none; and the names."""
    if not isinstance(eft, tuple | list) or len(eft) != 2:
        raise InputError(
            'Give eft as the terms and their names: (events.EFTfitCoefficients, ["ctG", "ctW"]).'
        )
    if eft[0] is None:
        return None, []
    names = check_coefficients(eft[1])
    wanted = (len(names) + 1) * (len(names) + 2) // 2
    try:
        is_of_objects = getattr(eft[0], "dtype", None) == np.dtype(object)
        table = as_floats("eft", *unmask(list(eft[0]) if is_of_objects else eft[0]))
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"The events have different numbers of EFT terms, but each needs {wanted}. List files "
            "with other coefficients as a dataset of their own."
        ) from None
    if table.ndim and not len(table):
        return np.zeros((0, wanted)), names
    if table.shape[1:] == (0,) and not names:
        return None, []
    if table.ndim != 2 or table.shape[1] != wanted:
        raise InputError(
            f"The {len(names)} EFT coefficients {listing(names)} need {wanted} terms for each "
            f"event, but the array is shaped {table.shape}. Name all coefficients that the sample "
            "was made with, in its order, also those that you do not measure."
        )
    return table, names


def with_eft(
    given: Observables,
    default_weight: Array | None,
    length: int,
    with_variations: bool,
    wanted: Sequence[str] | None = None,
) -> Observables:
    """Returns the observables with every weight taken at coefficients of zero, and with the terms
    of the `wanted` coefficients. An event with any term that is no number has an invalid weight."""
    table, names = (None, []) if given.eft is None else split_eft(given.eft)
    if table is None:
        return given if given.eft is None else replace(given, eft=None)
    nominal = plain(given, default_weight)
    if len(table) != length:
        passed = passing(nominal.mask, length)
        if len(table) != passed.sum():
            raise InputError(f"eft has the terms of {len(table)} events, but there are {length}.")
        selected, table = table, np.full((length, table.shape[1]), np.nan)
        table[passed] = selected
    kept = [name for name in names if wanted is None or name in wanted]
    if len(kept) > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(kept)} EFT coefficients is over the limit of {MAX_COEFFICIENTS}. Name those "
            "that you will measure with eft_coefficients= in both processors."
        )
    columns = {}
    for column, pair in enumerate(zip(*np.tril_indices(len(names) + 1), strict=True)):
        coefficients = [names[i - 1] for i in pair if i]
        if coefficients and set(coefficients) <= set(kept):
            columns[term_name(coefficients)] = column
    at_zero = np.where(np.isfinite(table).all(axis=1), table[:, 0], np.nan)
    variations = dict(changes(given)) if with_variations else {}
    for change in (change for change in variations.values() if "weight" in change):
        change["weight"] = weights_of("weight", change["weight"], length) * at_zero
    weight = weights_of("weight", nominal.weight, length)
    terms = EftTerms(table, weight, dict(sorted(columns.items())))
    return replace(nominal, weight=weight * at_zero, variations=variations, eft=terms)


def term_events(given: Observables, accepted: Selection) -> Iterator[tuple[str, Selection, Array]]:
    """Yields each term of observables that came from `with_eft`, as `varied_events` would."""
    if given.eft is None:
        return
    table = given.eft.table[accepted.indices]
    weight = given.eft.weight[accepted.indices]
    for name, column in given.eft.columns.items():
        yield name, accepted, accepted.weight + weight * table[:, column]
