"""Whether some events, and a model, are still those that a categorizer was trained for."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import listing
from .._util.estimate import number
from .yields import NEGLIGIBLE

#: Curves and thinned events give estimates, which may be off by this share and so many MC errors.
_TOLERANCE, _SIGMAS = 0.05, 4
#: The arguments of a model that change neither the cuts nor their figures.
_ONLY_FOR_EXPORTS = ("show_data", "smooth_noisy", "channels")


def about_other_events(
    record: Mapping[str, Any], key: str, kind: str, datasets: Collection[str], present: Array
) -> list[str]:
    """Returns a warning if the same datasets now fill the categories otherwise than in training.

    `found`, like the record's entry `key`, holds Σw of the signal and the background, and then
    their Σw², by category.
    """
    if key not in record or set(datasets) != set(record["nominal_datasets"]):
        return []
    trained = np.array(record[key])
    errors = np.sqrt(np.maximum(trained[2:], present[2:]))
    excess = np.abs(present - trained)[:2] - _TOLERANCE * np.abs(trained[:2]) - _SIGMAS * errors
    if excess.max() <= NEGLIGIBLE * np.abs(trained[:2]).sum():
        return []
    role, category = divmod(int((excess / errors.clip(1e-300)).argmax()), excess.shape[1])
    return [
        f"The {kind} do not match the training: its {('signal', 'background')[role]} in category "
        f"{category} was {number(trained[role, category])} events, and theirs is "
        f"{number(present[role, category])}. The score, the selection or the normalisation has "
        "changed, so the training's figures do not hold for them. Fill the sums and train again."
    ]


def about_other_model(record: Mapping[str, Any], model: Mapping[str, Any]) -> list[str]:
    """Returns a warning if a model, given by its arguments, is not the one that cuts are for."""
    trained = record.get("model") or {}
    changed = [key for key in {**trained, **model} if trained.get(key) != model.get(key)]
    changed = [key for key in changed if key not in _ONLY_FOR_EXPORTS]
    text = (
        f"The model does not match the one of the training, in {listing(changed)}. The cuts and "
        "their figures are for that earlier one. Train again."
    )
    return [text] * bool(changed and "model" in record)
