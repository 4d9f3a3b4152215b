"""The factor from each dataset's raw weights to expected events."""

from collections.abc import Iterable, Sequence

from .._util.errors import InputError
from .records import Dataset, DatasetRecord, FileCoverage


def distinct_files(record: DatasetRecord) -> list[FileCoverage]:
    """One for each file that was read, with the entries of all its trees."""
    files: dict[str, FileCoverage] = {}
    for file in record.files:
        if (other := files.get(file.identity[0])) and other.entries and file.entries:
            file = file.model_copy(update={"entries": other.entries + file.entries})
        files[file.identity[0]] = file
    return list(files.values())


def is_unweighted(record: DatasetRecord) -> bool:
    return record.unweighted == record.entries_given


def generated_total(record: DatasetRecord) -> float:
    """The sum of weights that stands for the dataset's whole cross section."""
    total, files = record.dataset.sum_genweights, distinct_files(record)
    if total != "runs":
        return record.genweight if total is None else total
    # Events that count as one each must be divided by a count.
    if is_unweighted(record) and all(file.generated_events is not None for file in files):
        return sum(file.generated_events or 0.0 for file in files)
    return sum(file.generated_weight or 0.0 for file in files)


def _group(one: Dataset) -> object:
    return (
        (one.normalisation_group, one.variation, one.year, one.luminosity)
        if one.normalisation_group
        else one
    )


def check_groups(datasets: Iterable[Dataset]) -> None:
    first: dict[object, Dataset] = {}
    for one in datasets:
        if (other := first.setdefault(_group(one), one)).xsec != one.xsec:
            raise InputError(
                f"The datasets {other.name!r} and {one.name!r} share a normalisation_group, but "
                "not their xsec. Group only a sample and its extensions."
            )


def whole_of(record: DatasetRecord, records: Sequence[DatasetRecord]) -> DatasetRecord:
    """The record itself, or that of the dataset which it is a part of."""
    own = record.dataset
    wholes = (
        [one for one in records if one.dataset.name == own.part_of] if own.part_of else [record]
    )
    return max(wholes, key=lambda one: one.dataset.luminosity == own.luminosity)


def scales(records: Sequence[DatasetRecord]) -> list[float]:
    """A sample and its extensions, which share a normalisation group, share one factor."""
    check_groups(record.dataset for record in records if not record.dataset.part_of)
    groups: dict[object, list[DatasetRecord]] = {}
    for record in records:
        if record.entries_read:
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

    return [scale(whole_of(record, records)) for record in records]
