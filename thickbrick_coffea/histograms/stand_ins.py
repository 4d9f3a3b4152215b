"""A measurement needs no background, and no signal at zero, but training reads both.

A vanishing copy of the other class stands in for the missing one, and changes no figure.
"""

from ..samples.normalisation import whole_of
from ..samples.records import NOMINAL, Dataset, DatasetRecord
from .by_dataset import DatasetSums
from .dense import YIELDS
from .kept_events import LABEL
from .score_sums import ScoreSums
from .sums_layout import CLASSES, SHIFTS
from .yields import NEGLIGIBLE


def _as_other_class(sums: ScoreSums, part: DatasetSums, scale: float, role: str) -> DatasetSums:
    arrays = {
        CLASSES[sums.layout.place(key)[0] ^ 1] + key[key.index("/") :]: part.arrays[key]
        for key in part.histogram_keys
        if SHIFTS not in key
    }
    for key, table in part.tables.items():
        arrays[key] = table.copy()
        arrays[key][:, LABEL] = role == "signal"
    dataset = Dataset(
        name=part.record.dataset.name,
        role=None,
        process=f"no {role}",
        xsec=NEGLIGIBLE * scale,
        luminosity=1.0,
        sum_genweights=1.0,
    )
    files = whole_of(part.record, sums.records).files
    return DatasetSums(DatasetRecord(dataset=dataset, files=files), arrays)


def with_both_classes(sums: ScoreSums) -> ScoreSums:
    """Returns the sums with a stand-in for the background in each signal region that lacks it, and
    for the signal if all do."""
    present = {r: [of_class.any() for of_class in r.dense.total[YIELDS]] for r in sums.all_regions}
    has_any_signal = any(has_signal for has_signal, _ in present.values())
    regions = []
    for region, (has_signal, has_background) in present.items():
        role = "background" if has_signal else "signal"
        is_lacking = not has_background if has_signal else has_background and not has_any_signal
        parts = [
            _as_other_class(region, part, scale, role)
            for part, scale in region.scaled_parts
            if is_lacking and part.record.dataset.variation == NOMINAL
        ]
        regions.append(
            ScoreSums(region.layout, region.parts + parts, region.notes)
            if parts or region is sums
            else region
        )
    regions[0].others, regions[0].is_one_region = regions[1:], sums.is_one_region
    return regions[0]
