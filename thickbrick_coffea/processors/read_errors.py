"""Tells an unreadable input file from a mistake in the user's code."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from .._util.errors import InputError
from .._util.fingerprint import is_users


class UnreadableFile(OSError):
    """An OSError, since that is what the Runner's `skipbadfiles` skips."""


@contextmanager
def reading_input() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise UnreadableFile(f"The file cannot be read: {error!r}") from error


def causes(error: BaseException) -> list[BaseException]:
    """The error, and those that led to it."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    return chain


def describe(error: BaseException) -> str:
    """In one sentence, with the line of the user's own code that it came from."""
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users(sys.modules.get(frame.f_globals.get("__name__", "")))
    ]
    text = " ".join(str(error).split())[:400].rstrip(".")
    return f"{type(error).__name__}: {text}{places[-1] if places else ''}"


def as_runner_should_see(error: Exception) -> Exception:
    """`skipbadfiles` drops a chunk for any OSError. Let that mean just an unreadable file."""
    if isinstance(error, MemoryError | UnreadableFile):
        return error
    modules = {
        frame.f_globals.get("__name__", "")
        for link in causes(error)
        for frame, _ in traceback.walk_tb(link.__traceback__)
    }
    if any(name.startswith("coffea.nanoevents.mapping") for name in modules):
        return UnreadableFile(f"The file cannot be read: {error!r}")
    if any(isinstance(link, OSError) for link in causes(error)):
        return InputError(f"{describe(error)}. It did not come from the input file. Fix its cause.")
    return error
