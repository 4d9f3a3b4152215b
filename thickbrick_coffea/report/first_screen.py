"""The answers at the top of the page: which cuts, what they gain, and what could go wrong."""

from .._util.errors import listing
from .._util.estimate import number
from .._util.notes import Kind, Note, once_each
from .._util.summary import Summary
from ..training.objectives.figures import FLOOR
from ..training.tables import about_the_cuts, percent, table_of_gains
from .study import Study

#: The fit to the templates and the held-out figure are explained if they differ by this share.
_NOTABLE = 0.03


def which_cuts(study: Study) -> tuple[str, list[str]]:
    """Returns the advice, and what else there is to say of the cuts."""
    figures, shown = study.figures, f"This page is of {study.kind_of_cuts}."
    if not figures.recommendation:
        return shown, [study.record.verdict or "They were not trained, so no gain is known."]
    advice = figures.advice or figures.recommendation
    if figures.gain == (0, 0):
        advice = "Use flat cuts: no others that were tried achieve clearly more."
    texts = [shown] if study.record.learned else [shown, figures.reason]
    if figures.flat_cuts and len(study.cuts) == 1:
        numbered = "; ".join(f"{c}: {words}" for c, words in enumerate(figures.flat_cuts))
        rule = "With the best flat cuts, an event goes to the last category that it passes"
        texts.append(f"{rule} ({numbered}).")
    return advice, texts


def gains(study: Study) -> tuple[str, Summary | None]:
    """Returns the verdict and the table of figures."""
    if not study.figures.recommendation:
        return "", None
    categories = max(cuts.categories for cuts in study.cuts.values())
    return study.figures.verdict, table_of_gains(study.figures, categories)


def warnings(study: Study) -> list[str]:
    of_training = study.figures.as_notes(study.figures.warnings)
    of_input = [*study.sums.warnings, *(study.templates.warnings if study.templates else ())]
    if study.record.learned:
        of_training = [
            Note.of(note, text=f"Of the learned cuts: {note.text}")
            for note in of_training
            if note not in of_input
        ]
    of_data = [note for note in study.about_the_data if note.is_warning]
    of_fit = study.fit.warnings if study.fit else []
    notes = map(Note.of, [*study.mismatches, *of_data, *of_training, *of_input, *of_fit])
    is_measurement = study.description.measure
    return once_each(n for n in notes if not (is_measurement and n.kind == Kind.BACKWARDS))


def risks(study: Study) -> list[str]:
    """Returns what a reviewer would ask about, beside the warnings."""
    texts: list[str] = [note for note in study.about_the_data if not note.is_warning]
    fits = study.figures.sceptical_fits
    if by_fit := {name: fit.gain for name, fit in fits.items() if fit.gain and any(fit.gain)}:
        worst = min(by_fit, key=by_fit.__getitem__)
        texts.append(
            "Among the robustness checks, the learned cuts gain least over flat ones with "
            f"{worst}: {percent(by_fit[worst])}, held out."
        )
    constraints = study.fit.constraints if study.fit else {}
    constrained = {name for s in study.channels.samples for name in (*s.systematics, *s.rates)}
    tight = [f"{n} to {c:.0%}" for n, c in constraints.items() if c < FLOOR and n in constrained]
    if tight:
        texts.append(
            f"The fit constrains these uncertainties strongly: {listing(tight)}. Check that you "
            "believe that."
        )
    return texts + _about_the_difference(study) + about_the_cuts(study.figures)


def _about_the_difference(study: Study) -> list[str]:
    """Returns why the fit to the templates is not the held-out figure, if it is far from it."""
    held_out = study.record.significance
    is_comparable = (
        study.figures.solved_signal_strength == 1
        and study.hypothesis == study.figures.its_hypothesis
        and study.options.get("model") == (study.model and study.model.to_dict())
    )
    if not (study.templates and study.fit and held_out and held_out.value and is_comparable):
        return []
    if abs(study.fit.significance / held_out.value - 1) < _NOTABLE:
        return []
    reasons = ["A fit takes the noise of the simulation for real"]
    has_shapes = any(s.systematics for s in study.channels.samples)
    if study.fit.significance < held_out.value and (study.model or not has_shapes):
        reasons = ["The fit has the chance fluctuations of this simulation, which training smooths"]
    elif has_shapes:
        reasons.append(
            "above all in the shifted templates"
            if study.model
            else "and it counts the variations, which training without a model does not"
        )
    return [
        f"Your fit to the templates will give Z = {number(study.fit.significance)}, against "
        f"{held_out} held out. {', '.join(reasons)}. Compare cuts by the held-out Z."
    ]
