"""What a training says about the fit that it was made for."""

from dataclasses import replace
from functools import partial
from typing import Any

from .._util.errors import listing
from .._util.estimate import Estimate
from ..fit.expected import ExpectedFit, describe_fits, expected_fit
from .conclusion import fewest
from .held_out import HeldOutFigure
from .model_inputs import ModelInputs
from .result import TrainingResult
from .strength import GOALS
from .trainer import Trainer

#: A fit that narrows a parameter to less than this share of its prior trusts the model a lot.
_TIGHT = 0.5


def _leaned_on(own: ExpectedFit, flat: ExpectedFit) -> list[str]:
    """The parameters without whose tight constraint half of the gain in precision would go."""

    def error_if_loose(fit: ExpectedFit, name: str) -> float:
        excess = max((_TIGHT / fit.constraints.get(name, 1.0)) ** 2 - 1, 0.0)
        return float(
            (next(iter(fit.errors.values())) ** 2 + fit.impacts.get(name, 0.0) ** 2 * excess) ** 0.5
        )

    gain = error_if_loose(flat, "") / error_if_loose(own, "") - 1
    return [
        name
        for name, constraint in own.constraints.items()
        if gain > 0.02 and constraint < _TIGHT
        if error_if_loose(flat, name) / error_if_loose(own, name) - 1 < gain / 2
    ]


def limit_from(exclusion: HeldOutFigure, strength: float) -> Estimate | None:
    """Near the limit, the root of the deviance is proportional to the signal."""
    root, error = exclusion.root()
    limit = strength * GOALS["limit"][1] / root if root else None
    return Estimate(limit, limit * error / root) if limit else None


def with_fit(result: TrainingResult, trainers: list[Trainer], fit: ModelInputs) -> TrainingResult:
    trainer = fewest(trainers)
    channels = fit.channels(trainer.final.stored, raw=True)
    own = expected_fit(channels, poisson=True)
    flat = expected_fit(fit.channels(trainer.flat_baseline(()), raw=True), poisson=True)
    notes = result.notes + [
        note
        for note in channels.notes
        if note.startswith(("Smoothed", "The ")) and "of a scan" not in note
    ]
    warnings, found = list(result.warnings), dict[str, Any]()
    notes += describe_fits(own.background_fits)
    most = fit.model.max_spurious_signal
    if failing := [name for name, one in own.background_fits.items() if not one.passes(most)]:
        warnings.append(
            f"The background function finds a spurious signal of over {most:g} times the error on "
            f"μ "
            f"in {listing(failing)}. Fill the sums with more subdivisions, raise its degree, or "
            f"narrow the axis."
        )
    if fit.has_function and result.method != "flat" and fit.sums.own.layout.grid.subdivisions < 4:
        notes.append("Curves need sums with subdivisions=4 or more, to be placed and judged well.")
    if fit.model.blind_window:
        notes.append(
            "No spurious signal can be seen within the blind window. Check on simulation that the "
            "score does not make the background peak there."
        )
    if result.significance is not None:
        if not fit.matters:
            found["significance_without_systematics"] = result.significance
        elif not fit.has_function:
            by_fold = [fewest(trainers, fold) for fold in range(len(trainer.flat_by_fold))]
            plain = {one: one.judged(one.without_systematics) for one in set(by_fold)}
            spliced = HeldOutFigure.spliced([plain[one] for one in by_fold])
            found["significance_without_systematics"] = spliced.root()
        if fit.several:
            found["significance"] = trainer.judged(fit.held_out).root()
            found["flat_significance"] = fit.held_out(trainer.flat_by_fold).root()
            for name in fit.several:
                figure = partial(fit.held_out, aim=(name,))
                found.setdefault("errors", {})[name] = trainer.judged(figure).error()
                found.setdefault("flat_errors", {})[name] = figure(trainer.flat_by_fold).error()
        if fit.exclusion:
            held_out = trainer.judged(lambda by_fold: fit.held_out(by_fold, "limit"))
            found["limit"] = limit_from(held_out, result.signal_strength)
    if not (fit.sums.own.layout.variations or fit.several or fit.is_hypothesis):
        notes.append("The sums hold no variations. To count them, fill with variations=True.")
    if uncut := [one.layout.region for one in fit.sums.others if not one.layout.control]:
        notes.append(f"The other signal regions count as one category each: {listing(uncut)}.")
    if (
        fit.matters
        and not fit.has_function
        and (trainer.inputs.split or trainer.settings.method not in ("auto", "flat"))
    ):
        notes.append("This method does not know of the model, which enters only the figures.")
    tight = [name for name in _leaned_on(own, flat) if name not in fit.model.free]
    if tight and result.method != "flat" and not fit.has_function:
        listed = listing(f"{name} (to {own.constraints[name]:.0%} of its prior)" for name in tight)
        warnings.append(
            f"The gain over flat cuts rests on the fit constraining {listed}. That holds only if "
            "one parameter really describes this uncertainty in all cells. If in doubt, split it "
            "into several, and train again."
        )
    return replace(
        result, expected_fit=own, flat_expected_fit=flat, notes=notes, warnings=warnings, **found
    )
