"""Users' names, made safe for files and datacards while staying distinct."""

import hashlib
import itertools
import re
from collections import Counter
from collections.abc import Container, Iterable

# Words to which Combine, cabinetry, pyhf or our own files give a meaning.
_TAKEN = re.compile(
    r"(?i)data_obs|data|nominal|mu|r|mh|w|zero|one|nuisance|cms_(th1x|channel|fakeobs|fakeweight)"
    r"|(staterror|prop_bin|n_exp|pdf_bin|systeff|shape(sig|bkg)).*|.*_(up|down)|.*_(?-i:In|Pdf)"
)


def tagged(name: str) -> str:
    """Letters, digits and underscores, ending in a digest of the original."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{stem if stem[:1].isalpha() else 'n' + stem}_{digest}"


def unused_name(name: str, used: Container[str]) -> str:
    """Returns the name, with a number after it if that is needed to tell it from the used ones."""
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(free for free in itertools.chain([name], numbered) if free not in used)


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """Plain names stay as they are. Letter case alone does not tell files apart everywhere."""
    names = list(dict.fromkeys(names))
    uses = Counter(name.lower() for name in names) + Counter(tagged(n).lower() for n in names)

    def plain(name: str) -> bool:
        simple = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,59}", name)
        return bool(simple) and uses[name.lower()] == 1 and not _TAKEN.fullmatch(name)

    return {name: name if plain(name) else tagged(name) for name in names}
