"""The answers at the top of the page: which cuts, what they gain, and what could go wrong."""

from collections.abc import Mapping
from typing import Any

from .._util.errors import listing
from .._util.estimate import Estimate, number
from .._util.notes import Kind, Note, once_each
from .._util.summary import Summary
from ..training.objectives.figures import FLOOR
from ..training.tables import about_features, about_movement, hypothesis_of, percent, table_of_gains
from .study import Study

#: The fit to the templates and the held-out figure are explained if they differ by this share.
_NOTABLE = 0.03


def which_cuts(study: Study) -> tuple[str, list[str]]:
    """Returns the advice, and what else there is to say of the cuts."""
    shown = f"This page is of {study.kind_of_cuts}."
    if "recommendation" not in study.figures:
        return shown, [study.record.get("verdict", "They were not trained, so no gain is known.")]
    advice = study.figures.get("advice", study.figures["recommendation"])
    if study.figures.get("gain") == [0, 0]:
        advice = "Use flat cuts: no others that were tried achieve clearly more."
    flat = study.figures.get("flat_cuts") if len(study.cuts) == 1 else None
    numbered = "; ".join(f"{c}: {words}" for c, words in enumerate(flat or ()))
    rule = "With the best flat cuts, an event goes to the last category that it passes"
    in_words = [f"{rule} ({numbered})."] if flat else []
    reason = [] if "learned" in study.record else [study.figures["reason"]]
    return advice, [shown, *reason, *in_words]


def gains(study: Study) -> tuple[str, Summary | None]:
    """Returns the verdict and the table of figures."""
    if "recommendation" not in study.figures:
        return "", None
    categories = max(cuts.categories for cuts in study.cuts.values())
    return study.figures["verdict"], table_of_gains(study.figures, categories)


def remarks(record: Mapping[str, Any], key: str) -> list[Note]:
    """Returns the "notes" or the "warnings" of a record. Earlier releases stored only the texts."""
    known = {note: note for note in (Note(**fields) for fields in record.get("remarks", []))}
    return [known.get(text) or Note(text) for text in record.get(key, [])]


def warnings(study: Study) -> list[str]:
    of_training = remarks(study.figures, "warnings")
    of_input = [*study.sums.warnings, *(study.templates.warnings if study.templates else ())]
    if "learned" in study.record:
        of_training = [
            Note.of(note, text=f"Of the learned cuts: {note.text}")
            for note in of_training
            if note not in of_input
        ]
    exposed = [note for note in study.about_the_data if note.is_warning]
    notes = map(
        Note.of,
        [
            *study.mismatches,
            *exposed,
            *of_training,
            *of_input,
            *(study.fit.warnings if study.fit else ()),
        ],
    )
    is_measurement = study.description.measure
    return once_each(n for n in notes if not (is_measurement and n.kind == Kind.BACKWARDS))


def risks(study: Study) -> list[str]:
    """Returns what a reviewer would ask about, beside the warnings."""
    texts: list[str] = [note for note in study.about_the_data if not note.is_warning]
    fits = study.figures.get("sceptical_fits", {})
    if by_fit := {n: Estimate(*fit["gain"]) for n, fit in fits.items() if any(fit["gain"] or ())}:
        worst = min(by_fit, key=by_fit.__getitem__)
        texts.append(
            f"Among the robustness checks, the learned cuts gain least over flat ones "
            f"with {worst}: {percent(by_fit[worst])}, held out."
        )
    constraints = study.fit.constraints if study.fit else {}
    constrained = {
        name
        for c in study.channels.channels
        for s in c.samples.values()
        for name in (*s.systematics, *s.rates)
    }
    tight = [f"{n} to {c:.0%}" for n, c in constraints.items() if c < FLOOR and n in constrained]
    if tight:
        texts.append(
            f"The fit constrains these uncertainties strongly: {listing(tight)}. Check that you "
            "believe that."
        )
    return (
        texts
        + _about_the_difference(study)
        + about_movement(study.figures)
        + about_features(study.figures)
    )


def _about_the_difference(study: Study) -> list[str]:
    """Returns why the fit to the templates is not the held-out figure, if it is far from it."""
    held_out = study.record.get("significance")
    is_comparable = (
        study.figures.get("solved_signal_strength") == 1
        and study.hypothesis == hypothesis_of(study.figures)
        and study.record.get("model") == (study.model and study.model.to_dict())
    )
    if not (study.templates and study.fit and held_out and held_out[0] and is_comparable):
        return []
    if abs(study.fit.significance / held_out[0] - 1) < _NOTABLE:
        return []
    reasons = ["A fit takes the noise of the simulation for real"]
    has_shapes = any(s.systematics for c in study.channels.channels for s in c.samples.values())
    if study.fit.significance < held_out[0] and (study.model or not has_shapes):
        reasons = ["The fit has the chance fluctuations of this simulation, which training smooths"]
    elif has_shapes:
        reasons.append(
            "above all in the shifted templates"
            if study.model
            else "and it counts the variations, which training without a model does not"
        )
    return [
        f"Your fit to the templates will give Z = {number(study.fit.significance)}, against "
        f"{Estimate(*held_out)} held out. {', '.join(reasons)}. Compare cuts by the held-out Z."
    ]
