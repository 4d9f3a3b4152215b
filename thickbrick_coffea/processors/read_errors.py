"""Tells an unreadable input file from a mistake in the user's code."""

import traceback

from .._util.errors import InputError


def as_runner_should_see(error: Exception) -> Exception:
    """`skipbadfiles` drops a chunk for any OSError. Let that mean just an unreadable file."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    modules = {
        frame.f_globals.get("__name__", "")
        for link in chain
        for frame, _ in traceback.walk_tb(link.__traceback__)
    }
    if any(name.startswith("coffea.nanoevents.mapping") for name in modules):
        if isinstance(error, MemoryError | OSError):
            return error
        return OSError(f"The file cannot be read: {error!r}")
    if any(isinstance(link, OSError) for link in chain):
        text = "".join(traceback.format_exception(error))
        return InputError(f"{error!r} did not come from the input file. Mend its cause:\n{text}")
    return error
