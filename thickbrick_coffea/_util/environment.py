"""The versions that matter to a result, here and on the workers."""

import sys
from collections.abc import Iterable
from functools import cache
from importlib import import_module

from .._version import __version__

_PACKAGES = ("coffea", "awkward", "numpy", "hist", "boost_histogram", "uproot")


@cache
def versions() -> dict[str, str]:
    return {
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
        "thickbrick_coffea": __version__,
        **{name: import_module(name).__version__ for name in _PACKAGES},
    }


def version_differences(on_workers: Iterable[tuple[str, str]]) -> list[str]:
    return [
        f"A worker has {name} {version}, but this process has {versions().get(name)}. "
        "Use the same image or environment for both."
        for name, version in sorted(set(on_workers) - set(versions().items()))
    ]
