"""The factor from each dataset's raw weights to expected events."""

from collections.abc import Iterable, Sequence

from .._util.errors import InputError
from .metadata import folded
from .records import NOMINAL, Dataset, DatasetRecord, FileCoverage


def _file_key(file: FileCoverage) -> tuple[str, str]:
    """Two jobs can share a UUID, and one file may be read from two sites."""
    return file.identity[0], file.path.rpartition("/")[2]


def distinct_files(record: DatasetRecord) -> list[FileCoverage]:
    """One for each file that was read, with the entries of all its trees."""
    files: dict[object, FileCoverage] = {}
    for file in record.files:
        if (other := files.get(_file_key(file))) and other.entries and file.entries:
            file = file.model_copy(update={"entries": other.entries + file.entries})
        files[_file_key(file)] = file
    return list(files.values())


def is_unweighted(record: DatasetRecord) -> bool:
    return record.unweighted == record.entries_given


def states_its_sum(file: FileCoverage) -> bool:
    """Returns whether it is a Parquet file whose metadata has the sum before its selection."""
    return not file.tree and file.generated_weight is not None


def stated_total(record: DatasetRecord) -> float | None:
    """Returns the sum that its Parquet files state, for the share of each that was read."""
    if not record.files or not all(map(states_its_sum, record.files)):
        return None
    return sum(
        (file.generated_weight or 0.0) * (file.entries_read / file.entries if file.entries else 1)
        for file in record.files
    )


def generated_total(record: DatasetRecord) -> float:
    """The sum of weights that stands for the dataset's whole cross section."""
    total, files = record.dataset.sum_genweights, distinct_files(record)
    if total in (None, "runs") and (stated := stated_total(record)) is not None:
        return stated
    if total != "runs":
        return record.genweight if total is None else total
    # Events that count as one each must be divided by a count.
    if is_unweighted(record) and all(file.generated_events is not None for file in files):
        return sum(file.generated_events or 0.0 for file in files)
    return sum(file.generated_weight or 0.0 for file in files)


def _group(dataset: Dataset) -> object:
    if not dataset.normalisation_group:
        return dataset
    return dataset.normalisation_group, dataset.variation, dataset.year, dataset.luminosity


def check_groups(datasets: Iterable[Dataset]) -> None:
    first: dict[object, Dataset] = {}
    for dataset in datasets:
        if (other := first.setdefault(_group(dataset), dataset)).xsec != dataset.xsec:
            raise InputError(
                f"The datasets {other.name!r} and {dataset.name!r} share a normalisation_group, "
                "but not their xsec. Group only a sample and its extensions."
            )


def whole_of(record: DatasetRecord, records: Sequence[DatasetRecord]) -> DatasetRecord:
    """The record itself, or that of the dataset which it is a part of."""
    if not (dataset := record.dataset).part_of:
        return record
    wholes = (other for other in records if other.dataset.name == dataset.part_of)
    return max(wholes, key=lambda other: other.dataset.luminosity == dataset.luminosity)


def _normalised_like(record: DatasetRecord, records: Sequence[DatasetRecord]) -> DatasetRecord:
    """A shifted tree holds other events of the same generated ones as the nominal tree beside it.
    So, unless it has a sum of its own, it takes the factor of that."""
    dataset, luminosity = record.dataset, record.dataset.luminosity
    files = set(map(_file_key, record.files))
    if dataset.variation == NOMINAL or dataset.sum_genweights is not None or not files:
        return record
    for other in (other for other in records if other.dataset.variation == NOMINAL):
        is_alike = (other.dataset.xsec, other.dataset.luminosity) == (dataset.xsec, luminosity)
        if is_alike and files == set(map(_file_key, other.files)):
            return other
    return record


def scales(records: Sequence[DatasetRecord]) -> list[float]:
    """A sample and its extensions, which share a normalisation group, share one factor."""
    check_groups(record.dataset for record in records if not record.dataset.part_of)
    groups: dict[object, list[DatasetRecord]] = {}
    for record in records:
        if record.entries_read or stated_total(record):
            groups.setdefault(_group(record.dataset), []).append(record)

    def scale(record: DatasetRecord) -> float:
        dataset = record.dataset
        if dataset.xsec is None or dataset.luminosity is None or not record.used:
            return 1.0
        if not record.entries_read:
            return 0.0
        if (total := sum(map(generated_total, groups[_group(dataset)]))) <= 0:
            raise InputError(
                f"Dataset {dataset.name!r}: the generator weights sum to {total:g}, so xsec cannot "
                "normalise it. Read more of it, or give sum_genweights in its metadata."
            )
        return dataset.xsec * dataset.luminosity / total

    return [scale(_normalised_like(whole_of(record, records), records)) for record in records]


def can_use_variation_sums(record: DatasetRecord) -> bool:
    """Returns whether the nominal sum is of the whole dataset, as those of variations are."""
    return isinstance(record.dataset.sum_genweights, float) or not record.lost


def variation_factors(
    record: DatasetRecord, records: Sequence[DatasetRecord], variations: Iterable[str]
) -> dict[str, float]:
    """Returns, for each variation, the nominal sum of generator weights over its own."""
    if not any(member.dataset.variation_sums for member in records):
        return dict.fromkeys(variations, 1.0)
    key = _group(whole_of(record, records).dataset)
    group = [r for r in records if not r.dataset.part_of and _group(r.dataset) == key]
    totals = []
    for member in (member for member in group if member.entries_read):
        usable = member.dataset.variation_sums if can_use_variation_sums(member) else ()
        totals.append((generated_total(member), {folded(name): total for name, total in usable}))
    if not (nominal := sum(total for total, _ in totals)):
        return dict.fromkeys(variations, 1.0)
    return {
        name: nominal / sum(sums.get(folded(name), total) for total, sums in totals)
        for name in variations
    }
