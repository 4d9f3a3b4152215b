"""A dataset's metadata as people and frameworks write it: as text, in any letter case."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import Any

from .._util.errors import InputError, check_positive, listing, suggestion
from .records import NOMINAL, Dataset

ROLES = ("signal", "background", "data")
_OWN_KEYS = ("role", "process", "xsec", "sum_genweights", "luminosity", "year", "variation")
_OWN_KEYS_ON_DATASETS = ("varies", "normalisation_group", "data_driven", "generator_weight")
_POCKETCOFFEA_KEYS = ("isMC", "isSkim", "sample")
_TOPEFT_KEYS = ("isData", "histAxisName", "nSumOfWeights", "nGenEvents", "nEvents")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Keys that we do not read, though a user may well think that we do.
_ON_THE_ROLE = re.compile(r"(is)?(sig|signal|bkg|bkgd|background|data|mc|simulation|sim|realdata)")
#: Like the next, this is for folded keys.
LIKE_A_SUM = re.compile(r"(gen|genevent|total|n)?sum(of)?(gen|mc|event)?(w|weight|weights)")
_ON_THE_NORMALISATION = re.compile(
    r"(xs|xsec|xsection|crosssec|crosssection)(pb|fb)?|(int|integrated)?lumi(nosity)?(pb|fb)?"
    r"|k(factor|fac)|(gen)?(filter|filt)eff(iciency)?|br|branching(ratio|fraction)"
    rf"|{LIKE_A_SUM.pattern}(.+(up|down))?|scalefactor"
)
_SUM_OF_A_VARIATION = re.compile(r"(?i)(?:nSumOfWeights|sum_genweights)_(.+)")
_ON_THE_KIND = ("type", "kind", "datatype", "sampletype")

#: In 1/pb: one number, or one for each year.
Luminosity = float | Mapping[Any, float] | None


def folded(key: object) -> str:
    """So that isMC, is_mc and IS-MC are one key."""
    return re.sub(r"[\s_-]", "", str(key)).lower().replace("normaliz", "normalis")


KEYS = {
    folded(key): key
    for key in (*_OWN_KEYS, *_OWN_KEYS_ON_DATASETS, *_POCKETCOFFEA_KEYS, *_TOPEFT_KEYS)
}


def check_luminosity(given: Luminosity) -> Luminosity:
    if not isinstance(given, Mapping):
        return None if given is None else check_positive("luminosity", given)
    return {
        str(year).strip(): check_positive(f"The luminosity of {year}", value)
        for year, value in given.items()
    }


def _is_positive(value: Any) -> bool:
    text = str(value).strip()
    return bool(_NUMBER.fullmatch(text)) and 0 < float(text) < math.inf


def parse_number(value: Any, what: str) -> float:
    if not _is_positive(value):
        raise InputError(
            f"{what} is {value!r}, which is not plainly a number above zero. Write it as 2.5 or "
            "1e3: with a decimal point, and no comma, space or unit."
        )
    return float(str(value))


def _is_given(value: Any) -> bool:
    return str(value).strip().lower() not in ("", "none", "null")


def known_values(name: str, metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """The entries that we read, under our spelling of their keys."""
    known: dict[str, Any] = {}
    for given, value in metadata.items():
        key = KEYS.get(folded(given))
        if key and _is_given(value) and str(known.setdefault(key, value)) != str(value):
            raise InputError(
                f"Dataset {name!r} gives {key} twice: {known[key]!r} and {value!r}. Keep one."
            )
    return known


def _flag(name: str, known: Mapping[str, Any], key: str) -> bool | None:
    truth = _TRUTHS.get(str(known.get(key)).strip().lower())
    if truth is None and key in known:
        raise InputError(f"Dataset {name!r} has {key} {known[key]!r}. It must be True or False.")
    return truth


def _role(name: str, known: Mapping[str, Any]) -> Any:
    role = str(known["role"]).strip().lower() if "role" in known else None
    if role is not None and role not in ROLES:
        raise InputError(f"Dataset {name!r} has the role {role!r}. {suggestion(role, ROLES)}")
    is_data = {"role": role == "data"} if role else {}
    if _flag(name, known, "data_driven"):
        if role not in (None, "background"):
            raise InputError(f"Dataset {name!r} is data_driven, so its role must be background.")
        return "background"
    for key, means_data in (("isMC", False), ("isData", True)):
        if (flag := _flag(name, known, key)) is not None:
            is_data[key] = flag == means_data
    if len(set(is_data.values())) > 1:
        said = " and ".join(f"{key} {known[key]!r}" for key in is_data)
        raise InputError(
            f"Dataset {name!r} has {said}, which disagree on whether it is collision data. "
            "isMC must be False for data and True for all else, and isData the reverse. For a "
            "background that is made of collision data, add data_driven: true."
        )
    return "data" if any(is_data.values()) else role


def _unread_keys(metadata: Mapping[Any, Any], role: str | None, known: Mapping[str, Any]) -> Any:
    """Those that plainly bear on the role or the normalisation, and that nothing overrules."""
    unread = []
    for given, value in metadata.items():
        key, word = folded(given), str(value).strip().lower()
        if key in KEYS or not _is_given(value) or _variation_sums({given: value}):
            continue
        kind = _ON_THE_ROLE.fullmatch(word if key in _ON_THE_KIND else key)
        if kind and _TRUTHS.get(word, key in _ON_THE_KIND):
            meant = {"s": "signal", "b": "background", "d": "data", "r": "data"}.get(kind[2][0])
            simulated = kind[2] in ("mc", "sim", "simulation")
            unread += [given] * (role == "data" if simulated else role not in (meant, None))
        elif role != "data":
            near = difflib.get_close_matches(key, map(folded, _OWN_KEYS), n=1, cutoff=0.85)
            misspelt = near and KEYS[near[0]] not in known
            has_sum = "sum_genweights" in known or "nSumOfWeights" in known
            overruled = has_sum and LIKE_A_SUM.fullmatch(key)
            neutral = word in ("1", "1.0")
            if misspelt or (_ON_THE_NORMALISATION.fullmatch(key) and not (overruled or neutral)):
                unread.append(given)
    return tuple(sorted(map(str, unread)))


def _luminosity(name: str, known: Mapping[str, Any], given: Luminosity) -> float | None:
    if "luminosity" in known:
        return parse_number(known["luminosity"], f"The luminosity of dataset {name!r}")
    if not isinstance(given, Mapping):
        return given
    year = str(known.get("year")).strip()
    by_year = {key.lower(): value for key, value in given.items()}
    if year.lower() not in by_year and "xsec" in known:
        has = f"the year {year!r}" if "year" in known else 'no "year" in its metadata'
        raise InputError(
            f"Dataset {name!r} has {has}, but luminosity is given for {listing(given, 20)}. "
            "Give each simulated dataset one of those years."
        )
    return by_year.get(year.lower())


def _sum_genweights(name: str, known: Mapping[str, Any]) -> Any:
    total = known.get("sum_genweights", known.get("nSumOfWeights"))
    if total is None or str(total).strip().lower() == "runs":
        return total and "runs"
    return parse_number(total, f"The sum_genweights of dataset {name!r}")


def _variation_sums(metadata: Mapping[Any, Any]) -> tuple[tuple[str, float], ...]:
    """Returns the sums under keys such as topeft's nSumOfWeights_FSRUp, by variation."""
    sums = {}
    for key, value in metadata.items():
        if (match := _SUM_OF_A_VARIATION.fullmatch(str(key).strip())) and _is_positive(value):
            sums[match[1]] = float(value)
    return tuple(sorted(sums.items()))


def _is_skim(name: str, known: Mapping[str, Any]) -> bool:
    generated, kept = (str(known.get(key)).strip() for key in ("nGenEvents", "nEvents"))
    counted = _NUMBER.fullmatch(generated) and _NUMBER.fullmatch(kept)
    return bool(_flag(name, known, "isSkim") or (counted and float(generated) > float(kept)))


def read_dataset(name: str, metadata: Mapping[Any, Any], luminosity: Luminosity) -> Dataset:
    known = known_values(name, metadata)
    role, words = _role(name, known), {key: str(value).strip() for key, value in known.items()}
    process = next((known[k] for k in ("process", "sample", "histAxisName") if k in known), name)
    fields: dict[str, Any] = {"name": name, "role": role, "process": str(process)}
    fields |= {"year": words.get("year"), "unread_keys": _unread_keys(metadata, role, known)}
    fields["data_driven"] = bool(_flag(name, known, "data_driven"))
    is_alternative = words.get("variation", NOMINAL).lower() != NOMINAL
    if role == "data" and is_alternative:
        raise InputError(
            f"Dataset {name!r} is collision data under the variation {words['variation']!r}, and "
            "would be added to the nominal data. Remove it: only simulation has variations."
        )
    if role == "data":
        return Dataset(**fields)
    if is_alternative:
        fields |= {"variation": str(known["variation"]), "varies": words.get("varies")}
    fields["luminosity"] = _luminosity(name, known, luminosity)
    fields["own_luminosity"] = "luminosity" in known
    if "xsec" not in known:
        return Dataset(**fields)
    if fields["luminosity"] is None:
        raise InputError(
            f"Dataset {name!r} has an xsec, but no luminosity was given. Pass luminosity= in 1/pb, "
            "or remove xsec if the weights are final."
        )
    return Dataset(
        xsec=parse_number(known["xsec"], f"The xsec of dataset {name!r}"),
        sum_genweights=_sum_genweights(name, known),
        variation_sums=_variation_sums(metadata),
        skim=_is_skim(name, known),
        normalisation_group=words.get("normalisation_group"),
        **fields,
    )


def generator_weight_of(metadata: Mapping[Any, Any], default: str | None) -> str | None:
    """Returns the column of a dataset's generator weights, or None if none applies to it."""
    by_key = {folded(key): value for key, value in metadata.items()}
    if "generatorweight" in by_key:
        name = by_key["generatorweight"]
        return str(name).strip() if _is_given(name) and name is not False else None
    # In topeft's samples the EFT terms hold that weight, and all other samples have genWeight.
    if {"nsumofweights", "wcnames"} <= by_key.keys():
        return None if len(by_key["wcnames"] or ()) else default or "genWeight"
    return default


def missing_role(name: str) -> InputError:
    return InputError(
        f'Dataset {name!r} has no role. Set "role" in its metadata to signal, background or '
        "data, give roles by pattern, or return a label for each event."
    )
