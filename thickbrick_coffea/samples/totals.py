"""Checks of whole yields, which show a mistake whatever its cause."""

from collections.abc import Mapping, Sequence

from .._util.errors import listing
from .alternatives import match_alternatives
from .eft import coefficients_of
from .records import NOMINAL, Dataset, DatasetRecord
from .selection import ACCEPTED, MASKED

#: No uncertainty is expected to change a yield by more than this factor, either way.
_MOST_FACTOR = 2
#: With fewer simulated events, chance alone might.
_LEAST_EVENTS = 50


def about_totals(
    records: Sequence[DatasetRecord], yields: Mapping[Dataset, Mapping[str, float]]
) -> list[str]:
    """Returns warnings on variations and alternative samples that are far from their nominal yield,
    and on yields of zero. `yields` is in expected events, by dataset and variation."""
    used = {r.dataset: r.count(ACCEPTED).events for r in records if r.used and r.dataset in yields}
    totals: dict[tuple[tuple[Dataset, ...], str], float] = {
        ((dataset,), name): total
        for dataset in used
        for name, total in yields[dataset].items()
        if name != NOMINAL and not coefficients_of(name)
    }
    for sample, targets in match_alternatives(list(used)).items():
        key = tuple(targets), sample.variation
        totals[key] = totals.get(key, 0.0) + yields[sample][NOMINAL]
    far = []
    for (datasets, name), total in totals.items():
        nominal = sum(yields[dataset][NOMINAL] for dataset in datasets)
        is_known = nominal and sum(used[dataset] for dataset in datasets) >= _LEAST_EVENTS
        if is_known and not 1 / _MOST_FACTOR <= total / nominal <= _MOST_FACTOR:
            far.append(f"{name!r} of {datasets[0].name!r} is {total / nominal:.3g} times")
    text = (
        f"Some variations are FAR from their nominal yield: {listing(far)} that. A varied weight "
        "must be the whole weight, and not a factor on it. A shifted x needs the same unit, and an "
        "alternative sample its own sum_genweights."
    )
    # An EFT sample may weigh nothing where its coefficients are zero.
    plain = [d for d in used if used[d] and not any(map(coefficients_of, yields[d]))]
    weightless = [repr(dataset.name) for dataset in plain if not yields[dataset][NOMINAL]]
    zero = f"The weights of {listing(weightless)} add up to ZERO, so the yields have none of them."
    return [text] * bool(far) + [zero] * bool(weightless)


def about_empty(regions: Sequence[Sequence[DatasetRecord]]) -> list[str]:
    """Returns a warning on the datasets of which no region selects any event."""
    records = [record for region in regions for record in region if record.used]
    selected = {r.dataset for r in records if r.count(MASKED).events < r.entries_read}
    empty = (r.dataset for r in records if r.entries_read and r.dataset not in selected)
    names = list(dict.fromkeys(repr(dataset.name) for dataset in empty))
    text = (
        f"No event of {listing(names, 20)} passes the selection, so the yields have NONE of them. "
        "Check that this is meant."
    )
    return [text] * bool(names)
