"""The events that are accepted under each variation."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError
from .observables import Observables, changes
from .selection import Cutflow, Selection, weights_of


def varied_events(
    given: Observables,
    nominal: Observables,
    accepted: Selection,
    length: int,
    select: Callable[[Observables], Selection],
    cutflows: dict[str, Cutflow],
) -> Iterator[tuple[str, Selection, Array]]:
    """Each variation's name, events and weights. Its cutflow goes into `cutflows`.

    Where only the weights change, the events are `accepted` itself, and need no new binning.
    """
    for name, change in changes(given):
        reweighted = set(change) == {"weight"}
        try:
            if reweighted and "invalid weight" not in accepted.left_out:
                weight = weights_of("weight", change["weight"], length)[accepted.indices]
                if np.isfinite(weight.sum()):
                    yield name, accepted, weight
                    continue
            events = select(replace(nominal, **change))
        except InputError as error:
            raise InputError(f"in variation {name!r}, {error}") from None
        # Other chunks take the short way above, so only this count would be complete.
        cutflows[name] = {
            r: c for r, c in events.cutflow().items() if r == "invalid weight" or not reweighted
        }
        yield name, events, events.weight
