"""What the names of signals say about a scan."""

import re
from collections.abc import Iterable

from .._util.errors import listing
from .._util.estimate import number
from .description import StoredModel, matches

_NUMBER = re.compile(r"\d+(?:[p.]\d+)?")
_MASS = re.compile(r"(?:^|[^A-Za-z]|(?<=[a-z])(?=M))(?i:m|mass|m[a-z])[_=-]?#")


def scanned_values(names: Iterable[str]) -> dict[str, float] | None:
    """The one number in which the names differ, such as the mass; None if there is no such."""
    numbers = {n: [float(digits.replace("p", ".")) for digits in _NUMBER.findall(n)] for n in names}
    if len({len(of_name) for of_name in numbers.values()}) != 1:
        return None
    columns = list(zip(*numbers.values(), strict=True))
    varying = [column for column in columns if len(set(column)) > 1 or len(numbers) == 1]
    if len(varying) != 1 or len(set(varying[0])) < len(numbers):
        return None
    return dict(zip(numbers, varying[0], strict=True))


def signal_in_words(hypothesis: str | None, strength: float = 1.0) -> str:
    """Returns what some figures are for."""
    signal = "the signal" if hypothesis is None else f"the signal of {hypothesis}"
    return f"{signal} at μ = {number(strength)}"


def about_added_signals(signals: Iterable[str], model: StoredModel) -> list[str]:
    """A warning if signals that look like the points of a scan are added, or some are left out."""
    if model.hypotheses:
        patterns = [pattern for members in model.hypotheses.values() for pattern in members]
        left_out = sorted(name for name in signals if not matches(name, patterns))
        return [f"In no hypothesis, and so left out: {listing(left_out)}."] * bool(left_out)
    families: dict[str, set[str]] = {}
    for name in () if model.signals else signals:
        timeless = re.sub(r"(?<!\d)20[12]\d(?!\d)|(?i:(ext|ul|run)\d+)", "", name)
        families.setdefault(_NUMBER.sub("#", timeless), set()).add(timeless)
    return [
        f"The signals {listing(sorted(family))} look like the points of a scan, but are added into "
        "one signal. If only one of them can be true, list them under hypotheses in a FitModel."
        for stem, family in families.items()
        if len(family) >= (2 if _MASS.search(stem) else 3)
    ]
