"""What we raise and warn, and the checks that every option goes through."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Something given to this package cannot be used. The message says what to change."""

    #: The traceback on the worker, if it arose there under `run`.
    details: str = ""


class LostDataError(InputError):
    """Collision data was not read. `result` holds all that was, so the pass is not wasted."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class AnalysisWarning(UserWarning):
    """A result exists, but something about it needs a physicist's eye."""


def warn(messages: str | Iterable[str]) -> None:
    for message in [messages] if isinstance(messages, str) else messages:
        warnings.warn(message, AnalysisWarning, stacklevel=3)


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them."""
    by_lower = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(str(word).lower(), by_lower, n=1):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {listing(by_lower.values(), 20)}." if by_lower else "There are none."


def listing(items: Iterable[object], most: int = 6) -> str:
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: object, known: Iterable[str]) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, known)}")
    return value


def check_count(name: str, value: Any, least: int, most: int) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        bound = "of zero or more" if or_zero else "above zero"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """The text "False" is true to Python, which must not unblind or overwrite anything."""
    if value is not None and not (not hasattr(value, "__len__") and value in (True, False)):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
