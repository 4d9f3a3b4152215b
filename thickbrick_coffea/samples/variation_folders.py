"""Samples whose variations lie in subfolders, as HiggsDNA writes nominal/ and ScaleUp/."""

import posixpath
from collections.abc import Iterator, Sequence
from typing import Any

from .._util.errors import InputError, listing, warn
from .metadata import folded, known_values, read_dataset
from .naming import has_side
from .records import NOMINAL

_NOMINAL_FOLDERS = (NOMINAL, "nom", "nosys")
_SIDES = ("up", "down", "dn")
_IF_ALL_NOMINAL = 'If all its files are nominal, say "variation": "nominal" in its metadata.'


def _folders(path: str) -> Iterator[tuple[str, str]]:
    """Yields each folder that holds a file, from the innermost: its parent and its name."""
    parts = path.partition("?")[0].split("/")[:-1]
    for depth in reversed(range(len(parts))):
        yield "/".join(parts[:depth]), parts[depth]


def _variation_of_each(name: str, paths: Sequence[str]) -> dict[str, str]:
    """Returns, for the files that are not nominal, the folder that says so."""
    folders = {path: list(_folders(path)) for path in paths}
    shared = set.intersection(*map(set, folders.values()))
    folders = {path: [f for f in chain if f not in shared] for path, chain in folders.items()}
    sided = {path: [f for _, f in chain if has_side(f)] for path, chain in folders.items()}
    if all(sided.values()):
        return {}
    variations = {path: names[0] for path, names in sided.items() if names}
    others = [path for path in paths if path not in variations]
    nominal = {f for path in others for f in folders[path] if folded(f[1]) in _NOMINAL_FOLDERS}
    parents = {parent for parent, _ in nominal}
    doubtful = {
        folder
        for path in others
        for parent, folder in folders[path]
        if parent in parents and (parent, folder) not in nominal
    }
    if not nominal and len(set(variations.values())) == 1:  # such as top_up
        doubtful |= set(variations.values())
    stems = [posixpath.basename(path).partition(".")[0] for path in others]
    varied = {stem for stem in stems if stem.lower().endswith(_SIDES) and has_side(stem)}
    doubtful |= set() if varied == set(stems) else varied
    if doubtful:
        raise InputError(
            f"Dataset {name!r} holds {listing(sorted(doubtful))} beside its nominal files, and may "
            'count the same events again. List each variation as a dataset, with its "variation" '
            f"in the metadata. {_IF_ALL_NOMINAL}"
        )
    return variations


def split_by_variation(name: str, spec: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Returns a dataset, and an alternative sample for each subfolder that is a variation."""
    files, metadata = spec["files"], spec["metadata"]
    if "variation" in known_values(name, metadata):
        return {name: spec}
    if not (variations := _variation_of_each(name, list(files))):
        return {name: spec}
    dataset = read_dataset(name, metadata, luminosity=1.0)
    nominal = {path: tree for path, tree in files.items() if path not in variations}
    datasets = {name: spec | {"files": nominal}}
    names = sorted(set(variations.values()))
    for variation in names if dataset.role != "data" else ():
        varied = {path: files[path] for path in variations if variations[path] == variation}
        stand_in = {"process": dataset.process, "variation": variation, "varies": name}
        datasets[f"{name}__{variation}"] = spec | {"files": varied, "metadata": metadata | stand_in}
    fate = "left out, since it is collision data" if dataset.role == "data" else "its variations"
    folders = listing(names, len(names))
    warn([f"Dataset {name!r}: the subfolders {folders} are {fate}. {_IF_ALL_NOMINAL}"])
    return datasets
