"""Progress and decisions go to the logger `thickbrick_coffea`, at the level INFO."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__.partition(".")[0])

_PATIENCE = 5.0  # seconds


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


class Progress:
    """Logs the steps of a job. If it takes long, one every few seconds goes to the terminal too."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._start = self._shown = time.monotonic()

    def __call__(self, step: str) -> None:
        now = time.monotonic()
        due = self._wanted and now - self._shown > _PATIENCE
        if due:
            self._shown = now
        with showing_progress(due):
            log.info("%s, after %.0f s", step, now - self._start)
