"""Which of a training's cuts are applied, and what their record then says."""

from collections.abc import Mapping
from typing import Any

from .._util.errors import InputError
from .._util.public import unwrap, wrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..training.result import TrainingResult


def cuts_to_apply(result: TrainingResult, choice: str) -> Categorizers:
    """Returns the recommended, the learned or the flat cuts, with all that a report needs."""
    chosen = {
        "recommended": result.recommended_categorizers,
        "learned": result.categorizers,
        "flat": result.flat_categorizers,
    }[choice]
    if chosen is None:
        raise InputError("Training found no flat cuts to compare with. Set cuts: learned.")
    recorded = {}
    for name, cuts in chosen.items():
        record = dict(cuts.training)
        if chosen is not result.categorizers:
            record |= _of_flat_cuts(result.categorizers[name].training)
        stored = unwrap(cuts).stored.model_copy(update={"training": record | {"cuts": choice}})
        recorded[name] = wrap(Categorizer, Thresholds(stored))
    return Categorizers(recorded)


def _of_flat_cuts(learned: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the entries that flat cuts take from the record of the learned ones."""
    regions = learned.get("regions", {})
    verdict = "These are the best flat cuts."
    if learned["hypotheses"]:
        verdict += f" Their figures are those of {next(iter(learned['hypotheses']))!r}."
    return {
        "learned": learned,
        "verdict": verdict,
        "solved_signal_strength": learned["solved_signal_strength"],
        "flat_cuts": learned["flat_cuts"],
        "in_sample_limit": learned["flat_in_sample_limit"],
        "regions": {name: region | {"share": None} for name, region in regions.items()},
        "warnings": [f"From the learned cuts' training: {text}" for text in learned["warnings"]],
    }
