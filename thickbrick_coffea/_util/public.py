"""A public class is a thin shell over an inner object, which the rest of the package works with.

Every plain name on a public class is a promise to users. Inner objects make none, so their members
need no underscores. `unwrap` and `wrap` are the only way between the two.
"""

from typing import Any, Generic, TypeVar

Inner = TypeVar("Inner")


class Public(Generic[Inner]):
    _inner: Inner


Shell = TypeVar("Shell", bound=Public[Any])


def unwrap(public: Public[Inner]) -> Inner:
    return public._inner  # noqa: SLF001


def wrap(kind: type[Shell], inner: Any) -> Shell:
    public = kind.__new__(kind)
    public._inner = inner  # noqa: SLF001
    return public
