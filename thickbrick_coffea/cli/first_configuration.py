"""`init` with files: a configuration and a fileset, from the files' own columns."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml

from .._io import remote
from .._util.arrays import DEFAULT_SENTINELS, Array
from .._util.errors import InputError, check_choice, listing
from ..binning.grid import RESERVED_NAMES
from ..samples.filesets import load_fileset, of_files
from ..samples.naming import (
    NOMINAL_ENDING,
    SCORE_WORDS,
    WHOLE_WEIGHT,
    has_side,
    has_word,
    may_be_data,
    role_by_name,
)
from .event_files import EventFile, opened
from .observers import ColumnReader

#: For each key of `observe`, the names that its column tends to have. Earlier ones are likelier.
_USUAL_NAMES = {
    "score": (r"score", r"bdt|dnn|nn|mva"),
    "x": (r"x", r"mass", r"(higgs|h|dimuon|diphoton|dijet)_?mass|m_?(4l|ll|gg|jj|bb|tt|vis|mumu)"),
    "weight": (r"weight", WHOLE_WEIGHT),
    "label": (r"label|is_?signal|target",),
    "process": (r"process|sample|process_?name|sample_?name",),
    "region": (r"region|region_?name",),
    "event_id": (r"event|event_?(number|id)",),
}
#: Failing those, a word in its name.
_USUAL_WORDS = {"score": SCORE_WORDS, "x": r"mass", "weight": r"weights?"}
_CONTROL_WORDS = r"cr|control|sb|sidebands?"
_MOST_REGIONS = 20
#: Of each dataset, files are looked at until they hold so many events, or there are so many.
_ENOUGH_EVENTS, _MOST_FILES = 20_000, 50
_MOST_BINS = 30
#: In widths of the signal.
_SIDEBAND = 2


@dataclass
class FirstConfiguration:
    fileset: dict[str, Any]
    #: The keys of a configuration that depend on the files.
    values: dict[str, Any] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)
    #: What is too doubtful to guess.
    questions: list[str] = field(default_factory=list)


def _candidates(key: str, columns: list[str]) -> list[str]:
    for pattern in _USUAL_NAMES[key]:
        usual = f"({pattern})({NOMINAL_ENDING})?"
        if fitting := [name for name in columns if re.fullmatch(usual, name, re.I)]:
            return fitting
    nominal = [name for name in columns if key in _USUAL_WORDS and not has_side(name)]
    return [name for name in nominal if has_word(name, _USUAL_WORDS[key])]


def _columns(
    shared: list[str], chosen: dict[str, str | None], questions: list[str]
) -> dict[str, Any]:
    """Returns the column for each key of `observe` that has a plain one."""
    observe = {
        key: check_choice(f"column for --{key}", given, shared)
        for key, given in chosen.items()
        if given
    }
    for key in (key for key in _USUAL_NAMES if key not in observe):
        candidates = _candidates(key, [name for name in shared if name not in observe.values()])
        # Any other name with that word may be one factor of the weight.
        is_plain = key != "weight" or all(re.fullmatch(WHOLE_WEIGHT, c, re.I) for c in candidates)
        if len(candidates) == 1 and is_plain:
            observe[key] = candidates[0]
        elif key in ("x", "score"):
            raise InputError(
                f"No column is plainly the {key}. Name one with --{key}: "
                f"{listing(candidates or shared, 40)}."
            )
        elif candidates:
            questions.append(f"which of {listing(candidates, 20)} make observe.{key}")
    return observe


def _range_of(values: Array, tail: float) -> Array:
    values = values[np.isfinite(values) & ~np.isin(values, DEFAULT_SENTINELS)]
    return np.quantile(values, [tail, 1 - tail]) if len(values) else np.array([0.0, 1.0])


def _axis(name: str, of_signal: Array, of_all: Array, stated: str | None) -> dict[str, Any]:
    """Returns round bins over the signal, and over a sideband on either side, as far as there are
    events."""
    safe = {"name": name + "_value" * (name in RESERVED_NAMES)}
    with suppress(TypeError, ValueError):
        bins, low, high = json.loads(stated or "")
        return safe | {"bins": int(bins), "low": float(low), "high": float(high)}
    (low, high), (lowest, highest) = _range_of(of_signal, 0.01), _range_of(of_all, 0.005)
    reach = _SIDEBAND * (high - low)
    low, high = min(low, max(low - reach, lowest)), max(high, min(high + reach, highest))
    least = (high - low) / _MOST_BINS or 1.0
    unit = 10.0 ** math.floor(math.log10(least))
    width = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor >= least)
    first, last = math.floor(low / width), math.floor(high / width) + 1
    low, high = (float(f"{n * width:.12g}") for n in (first, last))
    return safe | {"bins": last - first, "low": low, "high": high}


def _variations(observe: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """Returns those of columns such as weight_pileupUp, mass_jesDown, jesUp.mass, isrUp.factor."""
    variations: dict[str, Any] = {}
    for column in columns if "weight" in observe else ():
        if (match := re.fullmatch(r"(.+)[._]factor", column)) and has_side(match[1]):
            variations[match[1]] = {"weight": [observe["weight"], column]}
    for key in ("x", "score", "weight", "region"):
        for column in columns if key in observe else ():
            match = re.fullmatch(rf"(.+)\.{re.escape(observe[key])}", column)
            if match and has_side(match[1]):
                variations.setdefault(match[1], {})[key] = column
            # As in mass_NOSYS beside mass_JET_JER__1up.
            nominal = re.sub(f"(?i)(?<=.){NOMINAL_ENDING}$", "", observe[key])
            match = re.fullmatch(rf"{re.escape(nominal)}_+(.*?)((?i:up|down|dn))", column)
            if not match:
                continue
            # The "up" of "pileup" is no side, but that of "scaleup" beside "scaledown" is.
            stem = column[: match.start(2)]
            has_both_sides = f"{stem}up" in columns and f"{stem}down" in columns
            if has_side(name := match[1] + match[2]) or has_both_sides:
                variations.setdefault(name, {})[key] = column
    return variations


def _role(name: str, file: EventFile) -> str | None:
    """Returns the role by the name and by what the file holds, or None if that is doubtful."""
    name = "/".join(name.rstrip("/").split("/")[-2:])
    role, generated = role_by_name(name), file.metadata.get("sum_genw_presel")
    if generated == "Data":  # HiggsDNA's mark
        return "data"
    if role is not None or may_be_data(name):
        return role
    # A name that says nothing may be that of collision data, which has no weights.
    weights = [column for column in file.flat if has_word(column, r"(gen|mc|event|evt)?weights?")]
    is_weighted = any(np.any(file.values(column) != 1) for column in weights)
    is_generated = generated or any(has_word(column, r"(gen|mc)weight") for column in weights)
    names_a_role = has_word(name, r"sig|signal|higgs")
    return "background" if (is_weighted or is_generated) and not names_a_role else None


def _has_both_labels(file: EventFile) -> bool:
    labels = _candidates("label", file.flat)
    return len(labels) == 1 and {0, 1} <= set(file.values(labels[0]).tolist())


def _choose_signals(
    processes: list[str], observe: dict[str, Any], first: FirstConfiguration
) -> None:
    """Says in `observe` which events of a file with several processes are signal."""
    if like_data := [name for name in processes if may_be_data(name)]:
        # With neither of these, the run is refused until the user has decided.
        label = observe.pop("label", None)
        first.questions.append(
            f"whether the processes {', '.join(like_data)} are collision data. If so, put them in "
            "a file of their own, to keep them blind. If not, set "
            + (f"observe.label: {label}" if label else "observe.signals")
        )
    elif "label" not in observe:
        observe["signals"] = [name for name in processes if role_by_name(name) == "signal"]
        others = [name for name in processes if name not in observe["signals"]]
        if observe["signals"]:
            first.guesses.append(f"the signals: {', '.join(observe['signals'])}")
            first.guesses.append(f"the backgrounds: {', '.join(others) or 'none'}")
        else:
            first.questions.append(f"which of {', '.join(others)} to list in observe.signals")


def _choose_regions(names: set[str], observe: dict[str, Any], first: FirstConfiguration) -> None:
    """Lists the values of the column `region` as signal and control regions, by their names."""
    regions = sorted(names - {""})
    controls = [
        name
        for name in regions
        if has_word(name, _CONTROL_WORDS) or role_by_name(name) == "background"
    ]
    signals = [name for name in regions if name not in controls]
    # Numbers do not say which of them mean that an event failed.
    are_numbers = all(re.fullmatch(r"[-\d.]+|True|False", name) for name in regions)
    if are_numbers or not signals or len(regions) > _MOST_REGIONS:
        first.questions.append(
            f"whether the column {observe.pop('region')} is observe.region, and which of its "
            f"values ({listing(regions)}) to list under signal_regions. Until then it is not used"
        )
        return
    for key, chosen in (("signal_regions", signals), ("control_regions", controls)):
        if chosen:
            first.values[key] = {name: {} for name in chosen}
            first.guesses.append(f"the {key.replace('_', ' ')}: {', '.join(chosen)}")


def _files_to_look_at(files: dict[str, str]) -> list[tuple[str, str | None]]:
    """Returns some of a dataset's files with their trees, the fullest first. They are spread over
    the dataset, since it may be sorted, and jobs can select nothing."""
    entries: dict[tuple[str, str | None], int] = {}
    for path in np.random.default_rng(0).permutation(list(files))[:_MOST_FILES].tolist():
        with opened(path, files[path] or None) as file:
            entries[path, files[path] or None] = file.entries
        if sum(entries.values()) >= _ENOUGH_EVENTS and len(entries) >= 3:
            break
    return sorted(entries, key=entries.__getitem__, reverse=True)


def first_configuration(
    paths: list[str], chosen: dict[str, str | None], tree: str | None
) -> FirstConfiguration:
    first = FirstConfiguration(of_files(map(remote.absolute, paths)))
    loaded = load_fileset(first.fileset, treename=tree or "")
    files = {name: _files_to_look_at(loaded[name]["files"]) for name in first.fileset}
    roles, columns, stated = {}, {}, None
    for name, (fullest, *_) in files.items():
        with opened(*fullest) as file:
            # A file with both labels is simulation, whatever its name.
            if not _has_both_labels(file):
                roles[name] = _role(name, file)
            columns[name], stated = file.flat, stated or file.metadata.get("axis")
            if file.tree != "Events":
                first.fileset[name]["treename"] = file.tree
            if file.tree != "Events" or file.other_trees:
                unread = f", and not {listing(file.other_trees)}" * bool(file.other_trees)
                first.guesses.append(f"the tree of {name}: {file.tree}{unread}")
    blind = {n for n, role in roles.items() if role == "data" or (not role and may_be_data(n))}
    simulated = [name for name in files if name not in blind] or list(files)
    # Files of unknown role may be data, which lacks the weights.
    known = [name for name in simulated if roles.get(name, "labelled")] or simulated
    shared = [c for c in columns[known[0]] if all(c in columns[name] for name in known)]
    observe = _columns(shared, chosen, first.questions)
    by_event = "label" in observe or "process" in observe

    every, signal, processes = [], [], set()
    regions: set[str] = set()
    for name, place in ((dataset, place) for dataset in known for place in files[dataset]):
        with opened(*place) as file:
            every.append(x := file.values(observe["x"]).astype(float))
            if "label" in observe:
                signal.append(x[file.values(observe["label"]) == 1])
            elif roles.get(name) == "signal":
                signal.append(x)
            if "process" in observe:
                processes |= set(map(str, file.values(observe["process"])))
            if "region" in observe:
                regions |= ColumnReader(file.values).distinct_texts(observe["region"])
    if "region" in observe:
        _choose_regions(regions, observe, first)
    first.guesses.append(f"the columns: {', '.join(f'{k} is {v}' for k, v in observe.items())}")
    if "process" in observe:
        _choose_signals(sorted(processes), observe, first)

    for name, spec in first.fileset.items():
        role = roles.get(name)
        if by_event and name not in blind:
            spec["metadata"] = {}
            continue
        # With no role, its events would be read by their labels.
        spec["metadata"] = {"role": "data" if by_event else role}
        if role:
            first.guesses.append(f"the role of {name}: {role}")
        else:
            meanwhile = ". Until then it is taken for data" if by_event else ""
            first.questions.append(
                f'the "role" of {name} in the fileset: signal, background or data{meanwhile}'
            )

    anywhere = list(dict.fromkeys(column for name in simulated for column in columns[name]))
    if variations := _variations(observe, anywhere):
        observe["variations"] = variations
        first.guesses.append(f"the variations: {', '.join(variations)}")
    of_signal = np.concatenate(signal if any(map(len, signal)) else every)
    stated = stated if observe["x"] == "x" else None
    axis = _axis(observe["x"], of_signal, np.concatenate(every), stated)
    first.guesses.append("the axis: {bins} bins from {low:g} to {high:g}".format(**axis))
    first.guesses.append(
        "that the weights are expected events; else give each dataset an xsec, and set luminosity"
    )
    first.values |= {"observe": observe, "axis": axis}
    return first


def filled_in(starter: str, values: dict[str, Any]) -> str:
    """The commented configuration, with these top-level keys replaced or uncommented."""
    for key, value in values.items():
        text = yaml.safe_dump({key: value}, sort_keys=False, allow_unicode=True)
        block = re.search(rf"(?m)^(# )?{key}:.*\n(?:(?(1)# )  .*\n)*", starter)
        assert block is not None
        starter = starter[: block.start()] + text + starter[block.end() :]
    return starter
