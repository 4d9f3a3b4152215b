"""Progress and decisions go to the logger `thickbrick_coffea`, at the level INFO."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__.partition(".")[0])


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Shows them on the terminal for a while, unless the user's own logging already does."""
    handler, level = logging.StreamHandler(), log.level
    if wanted and not (log.isEnabledFor(logging.INFO) and log.hasHandlers()):
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
