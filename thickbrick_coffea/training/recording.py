"""Writes a result's figures and options into its categorizers, so that they are saved with them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._util.errors import InputError
from .._util.estimate import number
from .._util.notes import Note
from .._util.public import unwrap, wrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..categorizer.curves import CLOSED
from ..categorizer.thresholds import Thresholds
from ..fit.expected import ExpectedFit
from .evaluation import Evaluation, all_cells
from .record import FLAT_CUTS, Record, SharedFigures, if_finite
from .result import TrainingResult
from .strength import factor_needed
from .verdict import advice_on, evaluations, in_sample_z, usual_score, without_systematics


def _in_sample_limit(result: TrainingResult, fit: ExpectedFit | list[Evaluation]) -> float | None:
    """Returns the limit on μ, if there is one."""
    limit = fit.limit if isinstance(fit, ExpectedFit) else np.inf
    if isinstance(fit, list) and fit:
        with suppress(InputError):
            limit = factor_needed("limit", all_cells(map(unwrap, fit)))
    return if_finite(limit * result.signal_strength)


def _in_sample_figures(result: TrainingResult) -> dict[str, Any]:
    fit, flat_fit = result.expected_fit, result.flat_expected_fit
    cells, flat_cells = evaluations(result)
    z, flat_z = in_sample_z(result)
    figures: dict[str, Any] = {
        "in_sample_significance": z,
        "flat_in_sample_significance": flat_z,
        "in_sample_limit": _in_sample_limit(result, fit or cells),
        "flat_in_sample_limit": _in_sample_limit(result, flat_fit or flat_cells),
    }
    if fit and flat_fit and result.intervals:
        figures |= {"in_sample_errors": fit.errors, "flat_in_sample_errors": flat_fit.errors}
    elif fit and not fit.background_fits:
        figures["in_sample_limit_without_systematics"] = _in_sample_limit(result, cells)
        figures["in_sample_significance_without_systematics"] = without_systematics(cells)
    return figures


def _record_of(result: TrainingResult) -> Record:
    advice, score = advice_on(result), usual_score(result)
    baseline = f"flat cuts on {score}" if score else FLAT_CUTS
    choice = "learned cuts" if advice.takes_learned else "flat cuts"
    if result.mismodelled_gain:
        baseline = "the best cuts without the features"
        choice = "learned score" if advice.takes_learned else "plain score"
    regions = result.regions if len(result.regions) > 1 else {}
    fields = {
        "chosen": result.method,
        "solved_signal_strength": result.signal_strength,
        "advice": f"Use the {choice}: {advice.why}.",
        "baseline": baseline,
        "rivals": {name: (z, result.gains_over_rivals[name]) for name, z in result.rivals.items()},
        "remarks": [vars(Note.of(note)) for note in (*result.notes, *result.warnings)],
        "intervals": {
            name: (nominal, *(list(map(if_finite, pair)) for pair in ends))
            for name, (nominal, *ends) in result.intervals.items()
        },
        "regions": {
            name: {"categories": result.categorizers[name].categories, "share": region.share}
            for name, region in regions.items()
        },
        "hypotheses": {
            name: vars(h)
            | {"significance": h.significance or (h.expected_fit.significance, 0.0)}
            | {"limit_band": h.limit_band}
            for name, h in result.hypotheses.items()
        },
    }
    shared = dict(SharedFigures.model_validate(result))
    return Record.model_validate(shared | fields | _in_sample_figures(result))


def recorded(categorizer: Categorizer, entries: dict[str, Any]) -> Categorizer:
    """Returns the same cuts with further entries in the record of their training."""
    stored = unwrap(categorizer).stored
    changed = stored.model_copy(update={"training": stored.training | entries})
    return wrap(Categorizer, Thresholds(changed))


def with_record(result: TrainingResult, options: dict[str, dict[str, Any]]) -> TrainingResult:
    """Returns the result with its figures, and each region's options, written into its cuts."""
    record = _record_of(result)
    figures = record.model_dump(mode="json", exclude_unset=True)
    of_flat = Record(
        chosen="flat",
        verdict="These are the best flat cuts.",
        hypothesis=record.hypothesis,
        solved_signal_strength=record.solved_signal_strength,
        significance=record.flat_significance,
        in_sample_significance=record.flat_in_sample_significance,
    ).model_dump(mode="json", exclude_unset=True)
    trained, flat = {}, {}
    for name, categorizer in result.categorizers.items():
        rival = result.flat_categorizers[name] if result.flat_categorizers else None
        learned = figures | {"flat_cuts": rival and _flat_cuts_in_words(unwrap(rival))}
        trained[name] = recorded(categorizer, options[name] | learned)
        if rival:
            entries = options[name] | of_flat | {"method": "flat", "learned": learned}
            flat[name] = recorded(rival, entries)
    flat_categorizers = Categorizers(flat) if flat else None
    return replace(result, categorizers=Categorizers(trained), flat_categorizers=flat_categorizers)


def _flat_cuts_in_words(flat: Thresholds) -> list[str]:
    """Returns where each of its categories begins, in most bins."""
    combination = flat.stored.combination
    if combination and combination.kind == "best":
        return []
    words = [] if flat.reject else ["all the rest"]
    outputs = combination.classes if combination and combination.usual_name else ()
    usual = (np.unique(row, return_counts=True) for row in flat.knots[:, 0])
    levels = [float(values[counts.argmax()]) for values, counts in usual]
    for level, following in zip(levels, [*levels[1:], CLOSED], strict=False):
        if abs(level) >= CLOSED:
            words.append("unused" if level > 0 else "all the rest")
        elif not (combination and outputs):
            score = "learned score" if combination and combination.is_learned else "score"
            words.append(f"{score} ≥ {number(level)}")
        elif combination.kind == "purity" and len(outputs) == 1:
            words.append(f"{outputs[0]} ≥ {number(level if combination.logits else expit(level))}")
        elif combination.kind == "purity":
            words.append(f"{' + '.join(outputs)} ≥ {number(expit(level))} of all outputs")
        else:
            # The outputs lie one after another along the score, each 2 above the last.
            first, last = (
                min(int(end + 0.75) // 2, len(outputs) - 1) for end in (level, following - 1e-9)
            )
            later = "".join(f", or {name} the largest" for name in outputs[first + 1 : last + 1])
            words.append(f"{outputs[first]} ≥ {number(max(level - 2 * first, 0))}{later}")
    return words
