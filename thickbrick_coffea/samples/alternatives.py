"""Which nominal datasets each alternative sample stands in for."""

import math
from collections.abc import Sequence

from .._util.errors import listing
from .naming import words
from .records import NOMINAL, Dataset


def _same_sample(datasets: Sequence[Dataset]) -> bool:
    groups = {dataset.normalisation_group or dataset for dataset in datasets}
    return len(groups) == 1


def _begins_with(name: str, stem: str) -> bool:
    return name.startswith(stem) and words(name)[: len(words(stem))] == words(stem)


def _targets(sample: Dataset, datasets: Sequence[Dataset]) -> list[Dataset]:
    def of_its_era(dataset: Dataset) -> bool:
        other_year = dataset.year and sample.year and dataset.year != sample.year
        return not other_year and (dataset.luminosity == sample.luminosity or sample.xsec is None)

    nominal = [d for d in datasets if d.variation == NOMINAL and d.role != "data" and of_its_era(d)]
    if sample.varies is not None:
        named = [d for d in nominal if sample.varies in (d.name, d.normalisation_group)]
        return [d for d in nominal if any(_same_sample([d, other]) for other in named)]
    alike = [d for d in nominal if (d.process, d.role) == (sample.process, sample.role)]
    by_xsec = [d for d in alike if d.xsec is not None and d.xsec == sample.xsec]
    stems = [d for d in by_xsec or alike if _begins_with(sample.name, d.name)]
    stems.sort(key=lambda dataset: len(dataset.name))
    by_name = [d for d in alike if stems and _same_sample([d, stems[-1]])]
    for candidates in (alike, by_xsec, by_name):
        if _same_sample(candidates):
            return candidates
    # The samples of this variation may cover the whole process between them.
    varied = (d for d in datasets if (d.process, d.variation) == (sample.process, sample.variation))
    peers = list(filter(of_its_era, varied))
    theirs, whole = (sum(d.xsec or 0.0 for d in group) for group in (peers, alike))
    covers = math.isclose(theirs, whole, rel_tol=0.1) if whole else len(peers) == len(alike)
    return alike if covers else []


def match_alternatives(datasets: Sequence[Dataset]) -> dict[Dataset, list[Dataset]]:
    """For each alternative sample, the datasets that it replaces; none if that is not clear."""
    samples = (dataset for dataset in datasets if dataset.variation != NOMINAL)
    return {sample: _targets(sample, datasets) for sample in samples}


def about_unmatched(matches: dict[Dataset, list[Dataset]]) -> list[str]:
    if not (unmatched := [sample.name for sample, targets in matches.items() if not targets]):
        return []
    return [
        f"It is not clear which dataset the alternative samples {listing(unmatched)} stand in "
        'for, so they cannot be fitted. Name it as "varies" in their metadata, and include it.'
    ]
