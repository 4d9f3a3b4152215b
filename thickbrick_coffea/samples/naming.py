"""What can be guessed from names. Only whole words count, so "design" holds no "sig"."""

import re
from functools import lru_cache

#: How ntuples end the name of a nominal column, and name an event's whole weight and its score.
NOMINAL_ENDING = r"_*(nosys|nominal|nom)"
WHOLE_WEIGHT = rf"(event|evt|total|final)?_?weights?(_?total)?({NOMINAL_ENDING})?"
SCORE_WORDS = r"score|bdt|dnn|mva|discriminant"
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_A-Za-z]+")
_DATA = r"(real|collision)?data|run20\d\d[a-z]|period[a-z]"
#: These are the names of collision data too, but not only of that.
_PERHAPS_DATA = (
    r"obs|observed|collisions?|(single|double)(mu|muon|ele|electron|eg|photon)|muoneg|egamma|jetht"
    r"|run[a-h]|era[a-h]"
)
#: Beside "data", these say that it may be something else.
_NOT_RECORDED = (
    r"mc|sim|simulat(ed|ion)|pseudo|toys?|asimov|open|train(ing)?|test|driven|fakes?|from|non?"
)
_SIGNAL, _BACKGROUND = r"sig|signals?", r"bkg|bkgd|bg|backgrounds?"
_SIGNAL_PROCESSES = r"higgs|(gg|gluglu|vbf|tt|bb|qq|[wzh])h|ggf|hto|h(gg|zz|ww|mumu)|[wz]prime"
_BACKGROUND_PROCESSES = (
    r"tt|ttbar|(single)?top|dy|drellyan|qcd|[wzg]jets?|ww|wz|zz|diboson|multijets?|fakes?"
)


def words(name: str) -> list[str]:
    """Returns the words in lower case. They end at punctuation, capitals and digits."""
    return [word.lower() for word in _WORD.findall(name)]


def has_word(name: str, pattern: str) -> bool:
    """Returns whether a word matches, or a few in a row, as those of ggH and Z_prime do."""
    parts = words(name)
    runs = ("".join(parts[i : i + length]) for i in range(len(parts)) for length in (1, 2, 3))
    return any(re.fullmatch(pattern, run) for run in runs)


@lru_cache(maxsize=1024)
def has_side(name: str) -> bool:
    """Returns whether it is named like one side of a systematic. LHCb's MagUp is not."""
    rest = re.sub(r"(?i)pile[_-]?up|mag[_-]?(up|down)", "_", name)
    return has_word(rest, r"up|down|dn")


def may_be_data(name: str) -> bool:
    return has_word(name, f"{_DATA}|{_PERHAPS_DATA}")


def role_by_name(name: str) -> str | None:
    """Returns the role that a name plainly gives. What may be data is never called simulation."""
    if may_be_data(name):
        doubted = has_word(name, f"{_NOT_RECORDED}|{_SIGNAL}|{_BACKGROUND}")
        return "data" if has_word(name, _DATA) and not doubted else None
    signal, background = has_word(name, _SIGNAL), has_word(name, _BACKGROUND)
    if has_word(name, r"non?|not|without") or (signal and background):
        return None
    if signal or background:
        return "signal" if signal else "background"
    if has_word(name, _SIGNAL_PROCESSES):
        return "signal"
    if has_word(name, _BACKGROUND_PROCESSES):
        return "background"
    return "signal" if has_word(name, "vbf") else None
