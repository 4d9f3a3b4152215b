"""A dataset's metadata as people write it: as text, in any letter case."""

import math
import re
from collections.abc import Mapping
from typing import Any

from .._util.errors import InputError, suggestion
from .records import NOMINAL, Dataset

ROLES = ("signal", "background", "data")
KEYS = ("role", "process", "xsec", "sum_genweights", "variation", "ismc", "sample")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def parse_number(value: Any, what: str) -> float:
    text = str(value).strip()
    if isinstance(value, bool) or not _NUMBER.fullmatch(text) or not 0 < float(text) < math.inf:
        raise InputError(
            f"{what} is {value!r}, which is not plainly a number above zero. Write it as 2.5 or "
            "1e3: with a decimal point, and no comma, space or unit."
        )
    return float(text)


def known_values(name: str, metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """The entries that we read, under their lower-case keys."""
    known: dict[str, Any] = {}
    for key, value in metadata.items():
        lower = str(key).strip().lower()
        if lower not in KEYS or str(value).strip().lower() in ("", "none", "null"):
            continue
        if str(known.setdefault(lower, value)) != str(value):
            raise InputError(
                f"Dataset {name!r} gives {lower} twice: {known[lower]!r} and {value!r}. Keep one."
            )
    return known


def _role(name: str, known: Mapping[str, Any]) -> Any:
    role = str(known["role"]).strip().lower() if "role" in known else None
    if role is not None and role not in ROLES:
        raise InputError(f"Dataset {name!r} has the role {role!r}. {suggestion(role, ROLES)}")
    if "ismc" not in known:
        return role
    simulated = _TRUTHS.get(str(known["ismc"]).strip().lower())
    if simulated is None or (role is not None and simulated == (role == "data")):
        raise InputError(
            f"Dataset {name!r} has isMC {known['ismc']!r} and the role {role!r}. "
            "isMC must be False for data and True for all else."
        )
    return role if simulated else "data"


def read_dataset(name: str, metadata: Mapping[Any, Any], luminosity: float | None) -> Dataset:
    known = known_values(name, metadata)
    role, process = _role(name, known), str(known.get("process", known.get("sample", name)))
    if role == "data":
        return Dataset(name=name, role=role, process=process)
    xsec = known.get("xsec")
    total: Any = known.get("sum_genweights")
    if xsec is None:
        total = None
    elif luminosity is None:
        raise InputError(
            f"Dataset {name!r} has an xsec, but no luminosity was given. Pass luminosity in 1/pb, "
            "or remove xsec if the weights are final."
        )
    else:
        xsec = parse_number(xsec, f"The xsec of dataset {name!r}")
        if str(total).strip().lower() == "runs":
            total = "runs"
        elif total is not None:
            total = parse_number(total, f"The sum_genweights of dataset {name!r}")
    return Dataset(
        name=name,
        role=role,
        process=process,
        variation=str(known.get("variation", NOMINAL)),
        xsec=xsec,
        luminosity=luminosity,
        sum_genweights=total,
    )


def missing_role(name: str) -> InputError:
    return InputError(
        f'Dataset {name!r} has no role. Set "role" in its metadata to signal, background or '
        "data, give roles by pattern, or return a label for each event."
    )
