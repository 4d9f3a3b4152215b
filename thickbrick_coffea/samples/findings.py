"""What a physicist must know before trusting the yields of some datasets."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from .._util.errors import counted, listing
from .metadata import Luminosity, folded
from .naming import may_be_data
from .normalisation import (
    can_use_variation_sums,
    distinct_files,
    generated_total,
    is_unweighted,
    stated_total,
    states_its_sum,
    whole_of,
)
from .records import NOMINAL, Dataset, DatasetRecord
from .selection import ACCEPTED, INVALID, NOMINAL_WEIGHT

_EXTENSION_OR_YEAR = re.compile(
    r"[_.-]?((?<![a-z])ext|Ext|EXT)(ension)?\d*(?![a-z])"
    r"|[_.-]?(?i:(UL)?(?<!\d)20[12]\d(?!\d)[a-z]*|UL1\d[a-z]*)"
)


def _is_weighted(record: DatasetRecord) -> bool:
    events, weight = record.count(ACCEPTED)
    return weight != events


def data_driven_processes(records: Sequence[DatasetRecord]) -> set[str]:
    """Those that say so, or that have final weights on files of collision data, or beside
    simulation that is subtracted."""
    data = {file.identity for r in records if r.dataset.role == "data" for file in r.files}
    backgrounds = [record for record in records if record.dataset.role == "background"]
    subtracting = {
        record.dataset.process
        for record in backgrounds
        if record.dataset.xsec is not None and record.count(ACCEPTED).weight < 0
    }
    driven = {record.dataset.process for record in backgrounds if record.dataset.data_driven}
    for record in (record for record in backgrounds if record.dataset.xsec is None):
        is_on_data = _is_weighted(record) and any(file.identity in data for file in record.files)
        if is_on_data or record.dataset.process in subtracting:
            driven.add(record.dataset.process)
    return driven


def findings(records: Sequence[DatasetRecord]) -> list[str]:
    used = [record for record in records if record.used and not record.dataset.part_of]
    driven = data_driven_processes(records)
    texts = [
        f"Dataset {record.dataset.name!r}: {text}"
        for record in used
        for text in _about_one(record, record.dataset.process in driven)
    ]
    texts += [
        f"Dataset {dataset.part_of!r}: its process {dataset.process!r} is named like collision "
        "data, but is used as simulation. Mask it, and list the data as a dataset with the role "
        '"data".'
        for dataset in (record.dataset for record in records)
        if dataset.part_of and dataset.role != "data" and may_be_data(dataset.process)
    ]
    simulated = [record.dataset for record in used if record.dataset.process not in driven]
    return [*texts, *_about_twins(simulated), *_about_overlaps(used)]


def _about_overlaps(records: Sequence[DatasetRecord]) -> Iterator[str]:
    for record in (r for r in records if len(set(r.event_sample)) < len(r.event_sample)):
        yield (
            f"Dataset {record.dataset.name!r} holds some events twice, as if the output of a "
            "retried job lay beside that of its first attempt. Look for such files, and remove "
            "one."
        )
    samples = {r.dataset.name: set(r.event_sample) for r in records if r.dataset.role == "data"}
    for first, second in itertools.combinations(samples, 2):
        if samples[first] & samples[second]:
            yield (
                f"Some collision events are in both {first!r} and {second!r}, and so count twice. "
                "Take each event from one dataset only, for example by a veto on the other's "
                "trigger."
            )


def _about_one(record: DatasetRecord, data_driven: bool) -> Iterator[str]:
    doubts = list(_about_normalisation(record, data_driven))
    if record.lost:
        verb = "were" if len(record.lost) > 1 else "was"
        files = f"{counted(len(record.lost), 'file')} {verb} not read in full"
        cause = f" One cause: {record.skip_causes[0]}." if record.skip_causes else ""
        effect = _effect_of_losses(record, bool(doubts))
        yield f"{files}: {listing(record.lost)}. {effect}{cause}"
    elif not record.entries_read:
        yield "it has no events, so it adds nothing."
    yield from doubts
    if record.unused_weights:
        yield (
            f"it has a column {record.unused_weights[0]!r}, which is NOT USED, since no weight was "
            "given. Give it as the weight or, if that is meant, give the weight that you want."
        )
    for variation, entries in record.separate_shifts.items():
        if entries != record.entries_read:
            yield (
                f"the variation {variation!r} was filled for {entries} entries, and the nominal "
                f"for {record.entries_read}. The others count as not selected. Call fill for each "
                "variation of each chunk, even if nothing passes."
            )
    if record.in_two_regions:
        # How many is not said, since these may be collision data.
        yield "some of its events are in two regions, so the fit counts them twice. Fix the masks."
    yield from _about_invalid_events(record, NOMINAL)


def _about_invalid_events(record: DatasetRecord, variation: str) -> Iterator[str]:
    counts = record.cutflow.get(variation, {})
    if bad := [f"{counts[reason][0]} with an {reason}" for reason in INVALID if reason in counts]:
        where = "" if variation == NOMINAL else f" of variation {variation!r}"
        yield (
            f"events were left out{where} for NaN, infinity, None or a sentinel: "
            f"{listing(bad)}. Fix or mask them."
        )


def about_variations(
    filled: Sequence[tuple[DatasetRecord, list[str]]], records: Sequence[DatasetRecord]
) -> list[str]:
    """Returns warnings, given each dataset with the variations that were filled for it."""
    warnings = []
    has_values: dict[str, bool] = {}
    for record, variations in filled:
        present = [name for name in variations if not record.lacks(name)]
        texts = [*_about_gaps(record, present)]
        if variations:
            texts += _about_variation_sums(whole_of(record, records), variations)
        warnings += [f"Dataset {record.dataset.name!r}: {text}" for text in texts]
        if record.count(ACCEPTED).events:
            has_values |= {name: has_values.get(name, False) for name in variations}
            has_values |= dict.fromkeys(present, True)
    if empty := [name for name, has_some in has_values.items() if not has_some]:
        warnings.append(
            f"No selected event of any dataset has a value for the variations {listing(empty)}, "
            "so they are LEFT OUT. Check their columns."
        )
    return warnings


def _about_gaps(record: DatasetRecord, variations: list[str]) -> Iterator[str]:
    with_cutflow = [name for name in variations if name in record.cutflow]
    for name in with_cutflow:
        yield from _about_invalid_events(record, name)
    gaps = {name: record.count(NOMINAL_WEIGHT, name).events for name in with_cutflow}
    if padded := [name for name, events in gaps.items() if events]:
        yield (
            f"up to {max(gaps.values())} of its {record.count(ACCEPTED).events} accepted events "
            f"have no value under the variations {listing(padded)}. They keep their nominal "
            "weight, so the effect of these is TOO SMALL. Fix the values, or list the files that "
            "lack them as a dataset of their own."
        )


def _about_variation_sums(record: DatasetRecord, variations: list[str]) -> Iterator[str]:
    filled = set(map(folded, variations))
    names = [name for name, _ in record.dataset.variation_sums]
    if unused := [name for name in names if folded(name) not in filled]:
        yield (
            f"its metadata has a sum of weights for {listing(unused)}, which is NOT USED, since "
            f"its variations are {listing(variations)}. Name them alike, or remove the key."
        )
    if names and not can_use_variation_sums(record):
        yield (
            f"the sums of weights for {listing(names)} are NOT USED, since they are of all its "
            "events, and the nominal sum is of those read. Give sum_genweights as a number."
        )


def _effect_of_losses(record: DatasetRecord, doubtful: bool) -> str:
    dataset = record.dataset
    if not record.entries_read:
        return "It is MISSING from the yields."
    if dataset.xsec is None:
        return "Its yields are TOO LOW, because its weights are final."
    if dataset.sum_genweights is None:
        if doubtful:
            return "It is normalised to the events that were read."
        return "Its normalisation holds, since it counts only what was read."
    if dataset.sum_genweights == "runs" and not record.partial_files:
        return (
            "It is normalised to the Runs trees of the other files. That is right only if the lost "
            "files are like them: if they lack events because a skim kept none, its yields are "
            "TOO HIGH, and sum_genweights must be given as a number."
        )
    return "Its yields are TOO LOW, because sum_genweights counts the unread events."


def _about_normalisation(record: DatasetRecord, data_driven: bool) -> Iterator[str]:
    dataset = record.dataset
    events, weight = record.count(ACCEPTED)
    if dataset.unread_keys:
        yield (
            f"its metadata has {listing(dataset.unread_keys)}, which is NOT READ. The role comes "
            "from role, isMC or isData. The weights are scaled by xsec × luminosity / "
            "sum_genweights and nothing else. Put the value into one of those, and remove the key."
        )
    if dataset.role == "data" and weight != events:
        yield (
            "it is collision data, but its events are weighted. Unless that is meant, let observe "
            "give it no weight. If it estimates a background, give it data_driven: true instead."
        )
    if dataset.xsec is not None:
        yield from _about_skims(record)
        yield from _about_weights(record, events, data_driven)
    elif dataset.luminosity is not None and dataset.role != "data" and not data_driven:
        yield "it has no xsec, so its weights are final and luminosity is unused."


def _about_skims(record: DatasetRecord) -> Iterator[str]:
    if record.dataset.sum_genweights is not None or stated_total(record) is not None:
        return
    remedy = 'set sum_genweights in its metadata to the sum before the skim, or to "runs".'
    files = distinct_files(record)
    skims = [file for file in files if (file.generated_events or 0) > (file.entries or math.inf)]
    if record.rescaled:
        yield (
            "it is a skim, normalised by its column skimRescaleGenWeight. That misses the chunks "
            f"of which the skim kept nothing, so its yields may be too high. To be sure, {remedy}"
        )
    elif any(map(states_its_sum, record.files)):
        yield (
            "only some of its files state their sum of weights before the selection, so none of "
            f"those is used, and its yields are TOO HIGH: {remedy}"
        )
    elif record.unread_sums:
        yield (
            f"the metadata of its files has {listing(record.unread_sums)}, which is NOT READ. If "
            f"they are a skim, its yields are TOO HIGH: {remedy}"
        )
    elif skims:
        yield (
            f"its files hold {sum(f.entries or 0 for f in skims)} of "
            f"{sum(f.generated_events or 0 for f in skims):.0f} generated events. If they are "
            f"a skim, its yields are TOO HIGH: {remedy}"
        )
    elif record.dataset.skim:
        yield f"its metadata says that it is a skim, so its yields are TOO HIGH: {remedy}"


def _about_weights(record: DatasetRecord, accepted: int, data_driven: bool) -> Iterator[str]:
    """Whether the weights, and the sum that they are divided by, are of one kind."""
    given = record.dataset.sum_genweights or stated_total(record)
    total = generated_total(record)
    typical = record.weight_size / accepted if accepted else 0.0
    rule = "With xsec, weight must include genWeight and no other normalisation."
    # Simulation that is subtracted carries the small transfer factor of the data.
    if record.genweight_size and not data_driven:
        ratio = record.weight_size / record.genweight_size
        if not 0.1 < ratio < 10 or (0.8 < typical < 1.25 and not 0.6 < ratio < 1 / 0.6):
            yield f"its weights are {ratio:.3g} times its generator weights. {rule}"
        elif record.negative_genweights and not record.negative_weights:
            yield f"some of its generator weights are negative, but none of its weights. {rule}"
    remedy = (
        "sum_genweights must add up the same weights that the events carry: a number of events "
        "for weights of 1, and the sum of genWeight otherwise."
    )
    files = distinct_files(record)
    # The files that were read tell how many events the sum is of, unless some are lost.
    is_known = not record.lost or given == "runs"
    generated = sum(file.generated_events or math.nan for file in files) if is_known else 0
    mean = record.genweight / record.entries_given if record.genweight else typical
    spread = 5 * math.sqrt(record.genweight_squares)
    if given is not None and total > 0 and mean:
        expected = total / generated if generated > 0 else math.nan
        if record.genweight > 1.2 * total + spread or record.weight_size > 10 * total + 10 * spread:
            read = record.genweight or record.weight_size
            yield f"the weights read add up to {read:.4g}, more than sum_genweights. {remedy}"
        elif mean > 5 * expected or mean < expected / 5:
            sizes = f"its events weigh {mean:.3g} each, but in sum_genweights {expected:.3g}"
            yield f"{sizes}. {remedy}"
        elif is_unweighted(record) and total % 1:
            yield f"its events have no weights, but sum_genweights is no whole number. {remedy}"
    if record.genweight_squares and record.genweight > 0:
        effective = record.genweight**2 / record.genweight_squares
        if effective < min(record.entries_given / 20, 10_000):
            yield (
                "a few events dominate the sum of its generator weights, or they nearly cancel: "
                f"{record.entries_read} events count as {effective:.3g}, so its normalisation is "
                f"uncertain by {effective**-0.5:.0%}. Look for faulty weights. If there are any, "
                "mask those events, and give sum_genweights without them."
            )


def _about_twins(datasets: Sequence[Dataset]) -> Iterator[str]:
    """Two datasets that each get the whole cross section of what looks like one sample."""
    alike: dict[object, list[Dataset]] = {}
    for dataset in datasets:
        if dataset.xsec is not None:
            key = dataset.xsec, dataset.luminosity, dataset.year, dataset.variation, dataset.role
            alike.setdefault(key, []).append(dataset)
    for group in alike.values():
        names: dict[str, None] = {}
        for a, b in itertools.combinations(group, 2):
            stems = {_EXTENSION_OR_YEAR.sub("", dataset.name) for dataset in (a, b)}
            decided = a.normalisation_group and b.normalisation_group
            one_sum = isinstance(a.sum_genweights, float) and a.sum_genweights == b.sum_genweights
            if (a.process == b.process or len(stems) == 1) and not (decided or one_sum):
                names |= {a.name: None, b.name: None}
        if names:
            yield (
                f"The datasets {listing(names)} look like one sample, since they share their xsec, "
                "and each is scaled to all of it. If they are a sample and its extension, give "
                "them the same normalisation_group in their metadata; if they are years, give each "
                "its year and luminosity. If they are meant to add, give each its own group."
            )


def about_spellings(kind: str, names: Iterable[str]) -> list[str]:
    """Returns a warning on names that differ only in letter case or punctuation."""
    spellings: dict[str, list[str]] = {}
    for name in sorted(set(names)):
        spellings.setdefault(re.sub(r"[\s_]", "", name).lower(), []).append(repr(name))
    alike = [" and ".join(same) for same in spellings.values() if len(same) > 1]
    text = (
        f"These {kind} count as DIFFERENT ones: {listing(alike)}. If they are one, spell it alike."
    )
    return [text] * bool(alike)


def about_years(datasets: Sequence[Dataset], luminosity: Luminosity) -> list[str]:
    """Warnings about a pass that was given one luminosity for all its datasets."""
    if luminosity is None or isinstance(luminosity, Mapping):
        return []
    scaled = [dataset for dataset in datasets if dataset.xsec is not None]
    years: dict[str, set[str]] = {}
    for dataset in (dataset for dataset in scaled if dataset.year and not dataset.own_luminosity):
        years.setdefault(_EXTENSION_OR_YEAR.sub("", dataset.process), set()).add(str(dataset.year))
    repeated = [of_process for of_process in years.values() if len(of_process) > 1]
    if several := sorted(set().union(*repeated)):
        return [
            f"Each of the years {listing(several)} is scaled to the whole luminosity, so the "
            f'yields are TOO HIGH. Give one for each year, as luminosity={{"{several[0]}": ...}}.'
        ]
    by_year = {(d.year, d.luminosity or 0.0) for d in scaled if d.own_luminosity}
    stated = sorted(value for _, value in by_year)
    agrees = any(math.isclose(total, luminosity, rel_tol=0.02) for total in (sum(stated), *stated))
    if stated and not agrees:
        return [
            f"The luminosities in the metadata ({listing(f'{v:g}' for v in stated)}) are used "
            f"instead of luminosity={luminosity:g}, and do not add up to it. Check that all are in "
            "1/pb."
        ]
    return []
