"""The tables of a training, from its record, so that the terminal and the report agree."""

from collections.abc import Iterable

from .._util.estimate import Estimate, number
from .._util.public import unwrap
from .._util.summary import Summary
from ..categorizer.categorizer import Categorizer
from ..fit.expected import describe_intervals
from ..fit.hypotheses import signal_in_words
from .record import FLAT_CUTS, Record

LEARNED, QUANTILE_CUTS = "learned cuts", "cuts at quantiles"
#: Each flat family in words.
RIVALS = {"transfo_d": "TransfoD", "flat_signal": "flat signal", "flat": "optimised flat cuts"}


def percent(share: Estimate) -> str:
    """Returns a share in percent, with its uncertainty."""
    return f"({Estimate(100 * share.value, 100 * share.uncertainty)})%"


def _cell(figure: Estimate | float | None, *, held_out: bool = True) -> str:
    """A figure that is not `held_out` has no uncertainty to show."""
    if not figure:
        return "-"
    if isinstance(figure, Estimate):
        return str(figure) if held_out else _cell(figure.value)
    return number(figure)


def _gain(gain: Estimate | None) -> str:
    if gain is None:
        return "-"
    return percent(gain) if any(gain) else "none"


def _about_rivals_and_regions(record: Record) -> list[str]:
    notes = [] if record.baseline == FLAT_CUTS else [f"The rivals are {record.baseline}."]
    regions = record.regions.items()
    if shares := ", ".join(f"{percent(r.share)} without {name}" for name, r in regions if r.share):
        figure = "precision" if record.intervals else "Z²"
        notes.append(f"Of its held-out {figure}, the fit with the {LEARNED} would lose {shares}.")
    return notes


def _table_of_significances(record: Record, size: str) -> Summary:
    rows = []

    def add(label: str, z: Estimate | None, gain: Estimate | None, *claims: float | None) -> None:
        rows.append([label, _cell(z), _gain(gain), *map(_cell, claims or (None, None))])

    add(LEARNED, record.significance, None, record.in_sample_significance, record.in_sample_limit)
    if record.flat_in_sample_significance is not None:
        claims = record.flat_in_sample_significance, record.flat_in_sample_limit
        add(FLAT_CUTS, record.flat_significance, record.gain, *claims)
    for name, figures in record.rivals.items():
        add(f"  {RIVALS[name]}", *figures)
    if record.quantile_significance and not record.rivals:
        add(QUANTILE_CUTS, record.quantile_significance, record.gain_over_quantiles)
    claimed = record.in_sample_significance_without_systematics
    if claimed not in (None, record.in_sample_significance):
        limit = record.in_sample_limit_without_systematics
        add("learned, no syst.", record.significance_without_systematics, None, claimed, limit)
    notes = ["Each gain is the mean over all hypotheses."] if record.hypotheses else []
    return Summary(
        f"Expected significance Z for {record.signal}, with {size}",
        ["", "Z, held out", "learned cuts gain", "Z, in sample", "limit, in sample"],
        rows,
        notes + _about_rivals_and_regions(record),
    )


def _table_of_errors(record: Record, size: str) -> Summary:
    names = list(record.in_sample_errors or record.errors)
    rows = [
        [label, *(_cell(errors.get(name)) for name in names), _gain(gain)]
        for label, errors, gain in (
            (LEARNED, record.errors, None),
            (FLAT_CUTS, record.flat_errors, record.gain),
            (QUANTILE_CUTS, record.quantile_errors, record.gain_over_quantiles),
            ("very many categories", record.finest_errors, None),
            ("learned, in sample", record.in_sample_errors, None),
            ("flat, in sample", record.flat_in_sample_errors, None),
        )
        if errors
    ]
    notes = describe_intervals(record.open_intervals, f"With the {LEARNED}, the")
    if record.significance:
        notes.append(
            f"All signals together have a held-out Z of {record.significance} with the {LEARNED}, "
            f"and {_cell(record.flat_significance)} with the flat ones."
        )
    return Summary(
        f"{'Held-out' if record.errors else 'Expected'} errors for {record.signal}, with {size}",
        ["", *names, "learned cuts gain"],
        rows,
        notes + _about_rivals_and_regions(record),
    )


def table_of_gains(record: Record, categories: int) -> Summary:
    """Returns the figures of the learned cuts, beside those of their rivals."""
    counts = [f"{region.categories} in {name}" for name, region in record.regions.items()]
    size = f"these categories: {', '.join(counts)}" if counts else f"{categories} categories"
    if record.errors or record.intervals:
        return _table_of_errors(record, size)
    return _table_of_significances(record, size)


def table_of_hypotheses(record: Record) -> Summary | None:
    if not record.hypotheses:
        return None
    held_out = any(hypothesis.limit for hypothesis in record.hypotheses.values())
    rows = [
        [
            name,
            _cell(hypothesis.significance, held_out=held_out),
            _cell(hypothesis.limit_band[2] if hypothesis.limit_band else None),
            _cell(hypothesis.flat_limit, held_out=False),
            _gain(hypothesis.gain),
            "none" if hypothesis.loss and hypothesis.loss.value < 0 else _gain(hypothesis.loss),
        ]
        for name, hypothesis in record.hypotheses.items()
    ]
    signal = signal_in_words(None, record.solved_signal_strength)
    cost = "The cost of sharing is how much better a hypothesis would do with cuts of its own."
    return Summary(
        f"Each hypothesis with the {LEARNED}, {_events(held_out)}, for {signal}",
        ["hypothesis", "Z", "limit", "limit, flat cuts", "gain over flat", "cost of sharing"],
        rows,
        [cost],
    )


def table_of_robustness(record: Record) -> Summary | None:
    if not (fits := record.sceptical_fits):
        return None
    has_errors = any(fit.error for fit in fits.values())
    held_out = bool(record.significance or record.errors)
    rows = []
    for name, fit in fits.items():
        learned = fit.error if has_errors else fit.significance
        flat = fit.flat_error if has_errors else fit.flat_significance
        rows.append(
            [name, *(_cell(z, held_out=held_out) for z in (learned, flat)), _gain(fit.gain)]
        )
    return Summary(
        f"Robustness checks: {'mean error' if has_errors else 'Z'} in fits that trust the model "
        f"less, {_events(held_out)}, for {record.signal}",
        ["fit", LEARNED, FLAT_CUTS, "gain"],
        rows,
    )


def _events(held_out: bool) -> str:
    return "held out" if held_out else "in sample"


def about_the_cuts(record: Record) -> list[str]:
    """Returns how stable they are, and what a learned score owes to its features."""
    texts = []
    if record.movement is not None and record.flat_movement is not None:
        texts.append(
            f"Trained on another part of the simulation, the learned cuts put {record.movement:.0%}"
            f" of the signal in another category, and the flat cuts {record.flat_movement:.0%}."
        )
    if shares := sorted(record.feature_shares.items(), key=lambda item: -item[1]):
        added = ", ".join(f"{name} {share:.1%}" for name, share in shares)
        texts.append(f"In sample, each feature's terms add this to Z: {added}.")
    if (cost := record.mismodelling_cost) is not None:
        texts.append(
            f"The mismodelling that the score was trained against would cost {cost:.1%} of Z."
        )
    return texts


def name_of_x(categorizers: Iterable[Categorizer]) -> str:
    """Returns the names of the axes if all regions share them, or else "x"."""
    names = {" and ".join(unwrap(categorizer).grid.names) for categorizer in categorizers}
    return (names.pop() if len(names) == 1 else "") or "x"
