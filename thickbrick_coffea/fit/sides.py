"""Which variations are the up and the down side of one systematic."""

import re
from collections.abc import Iterable, Mapping

from .._util.errors import listing

_UP = ("up", "plus", "high", "hi")
#: The words of the two sides, from the surest to the most doubtful. A word ends before anything
#: but a small letter. The last two must begin a word too, and end the name but for a year.
_WORDS = (
    re.compile(r"((?i:up|down|dn|dw|do))(?![a-z])"),
    re.compile(r"((?i:plus|minus))(?![a-z])"),
    re.compile(r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[HL]))((?i:high|hi|low|lo))(?=[\W_\d]*$)"),
)
# These show their side even without a partner. The "up" in "pileup" does not.
_ALONE = re.compile(
    r"(.+?)(Up|Down|Dn|(?<=[_ .\-\d])(?:up|down|dn|UP|DOWN|DN))((?:[_\d].*)?)"
    r"|()((?i:up|down|dn))([_ .-].+)",
    re.DOTALL,
)


def _systematic(before: str, after: str) -> str:
    before = re.sub(r"(__1|[_ .-]+)$", "", before)
    after = re.sub(r"(?i)^_?0?1sig(ma)?", "", after)
    return (before + after if before else after.lstrip("_ .-")) or "variation"


def _side(word: str) -> str:
    return "up" if word.lower() in _UP else "down"


def _pairs(variations: Iterable[str], words: re.Pattern[str]) -> dict[str, tuple[str, str]]:
    """Returns the systematic and side of each variation that has a partner in these words."""
    spellings: dict[tuple[str, str], dict[str, str]] = {}
    for name in variations:
        for match in words.finditer(name):
            rest = name[: match.start()], name[match.end() :]
            spellings.setdefault(rest, {}).setdefault(_side(match[1]), name)
    paired: dict[str, tuple[str, str]] = {}
    # Where a name has two such words, the last one is the side.
    for rest, pair in sorted(spellings.items(), key=lambda item: -len(item[0][0])):
        if len(pair) == 2 and not paired.keys() & pair.values():
            paired |= {name: (_systematic(*rest), side) for side, name in pair.items()}
    return paired


def sides(variations: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Each variation's systematic and side. One that names no side is the up side of itself."""
    variations = sorted(variations)
    known = _pairs(variations, _WORDS[0])
    for name in variations:
        if name not in known and (lone := _ALONE.fullmatch(name)):
            before, word, after = (part for part in lone.groups() if part is not None)
            known[name] = _systematic(before, after), _side(word)
    for words in _WORDS[1:]:
        known |= _pairs([name for name in variations if name not in known], words)
    return {name: known.get(name, (name, "up")) for name in variations}


def doubts(guessed: Mapping[str, tuple[str, str]]) -> list[str]:
    """Returns a warning on the pairs among the results of `sides` that may be no pairs."""
    by_systematic: dict[str, list[str]] = {}
    for name, (systematic, _) in guessed.items():
        by_systematic.setdefault(systematic, []).append(name)
    by_sure_words = _pairs(guessed, _WORDS[0])
    doubtful = [
        f"{names[0]!r} with {names[1]!r}"
        for systematic, names in by_systematic.items()
        if len(names) == 2 and (names[0] not in by_sure_words or _ALONE.fullmatch(systematic))
    ]
    warning = (
        f"By their names, these variations were paired as the sides of one systematic: "
        f"{listing(doubtful, 20)}. If that is right, state it under pairs in a FitModel. If not, "
        "rename them, or list them under envelope."
    )
    return [warning] if doubtful else []
