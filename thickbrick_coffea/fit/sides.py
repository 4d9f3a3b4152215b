"""Which variations are the up and the down side of one systematic."""

import re
from collections.abc import Iterable

_WORD = re.compile(r"(?i)(?=(up|plus|high|hi|down|dn|dw|minus|low|lo))")
_UP = ("up", "plus", "high", "hi")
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


def sides(variations: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Each variation's systematic and side. One that names no side is the up side of itself."""
    variations = sorted(variations)
    spellings: dict[tuple[str, str], dict[str, str]] = {}
    for name in variations:
        for match in _WORD.finditer(name):
            rest = name[: match.start()], name[match.end(1) :]
            spellings.setdefault(rest, {}).setdefault(_side(match[1]), name)
    found: dict[str, tuple[str, str]] = {}
    # Where a name has two such words, the last one is the side.
    for rest, pair in sorted(spellings.items(), key=lambda item: len(item[0][0])):
        if len(pair) == 2:
            found |= {name: (_systematic(*rest), side) for side, name in pair.items()}
    for name in (name for name in variations if name not in found):
        if lone := _ALONE.fullmatch(name):
            before, word, after = (part for part in lone.groups() if part is not None)
            found[name] = _systematic(before, after), _side(word)
        else:
            found[name] = name, "up"
    return found
