"""Filesets in every common form, turned into the one that coffea's Runner takes."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from .._io import remote
from .._io.documents import read_document
from .._io.files import folder_of, starting_at
from .._util.errors import InputError, check_choice, counted, listing, warn
from .metadata import KEYS, folded, known_values, read_dataset
from .naming import may_be_data
from .records import NOMINAL
from .variation_folders import split_by_variation

_DATASET_KEYS = ("files", "metadata", "treename", "preload")
_SPECIFICATION_KEYS = ("format", "compressed_form", "form", "did", "nevts_total")
#: The Runner refuses these in a dataset's metadata.
_RUNNERS_OWN = {"dataset", "filename", "treename", "metadata", "entrystart", "entrystop"}
_RUNNERS_OWN |= {"fileuuid", "numentries", "uuid", "clusters", "preload"}


#: What the writers of Parquet folders, and file managers, leave beside the events.
_MARKER = re.compile(r"(^|/)(_(common_)?metadata|_SUCCESS|\.DS_Store|\..*\.crc)$")


def is_parquet(path: str) -> bool:
    return path.partition("?")[0].lower().endswith((".parquet", ".parq", ".pq"))


def _lower_keys(name: str, spec: Mapping[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).strip().lower(): value for key, value in spec.items()}
    if len(lowered) < len(spec):
        raise InputError(f"Dataset {name!r} has one key twice, in two letter cases. Keep one.")
    return lowered


def _from_topeft(sample: Mapping[str, Any]) -> dict[str, Any]:
    """Its sample files hold the metadata beside the paths, which follow a redirector."""
    metadata = {k: v for k, v in sample.items() if k.lower() not in ("files", "treename")}
    files = [f"{sample.get('redirector') or ''}{path}" for path in sample["files"]]
    return {"files": files, "metadata": metadata, "treename": sample.get("treeName")}


def _datasets(fileset: Mapping[Any, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, given in fileset.items():
        name = str(key)
        spec = given.model_dump() if hasattr(given, "model_dump") else given
        spec = _lower_keys(name, spec) if isinstance(spec, Mapping) else {"files": spec}
        if "files" in spec and spec.keys() & {"histaxisname", "nsumofweights"}:
            yield name, _from_topeft(given)
        elif "files" in spec:
            yield name, spec
        elif spec and all(isinstance(part, Mapping) and "files" in part for part in spec.values()):
            # The Analysis Grand Challenge nests a process's alternative samples under it.
            for variation, sample in given.items():
                metadata = {"process": name, "variation": variation}
                metadata |= sample.get("metadata") or {}
                if name.lower() == "data":
                    metadata.setdefault("role", "data")
                full = name if variation.lower() == NOMINAL else f"{name}__{variation}"
                yield full, {**sample, "metadata": metadata}
        else:
            raise InputError(f'Dataset {name!r} has no "files". It has: {listing(spec)}.')


def _listed(name: str, files: Any) -> Iterator[tuple[str, Any]]:
    """Each path, with its tree or with what preprocessing found."""
    if isinstance(files, Mapping):
        yield from ((str(path), detail) for path, detail in files.items())
        return
    for item in files if isinstance(files, list | tuple) else [files]:
        path = item.get("path") if isinstance(item, Mapping) else item
        if not isinstance(path, str | os.PathLike) or not str(path).strip():
            raise InputError(f"Dataset {name!r} lists {item!r}, which is not a path.")
        yield str(path), None


def _tree(name: str, path: str, detail: Any) -> str | None:
    if not isinstance(detail, Mapping):
        if not isinstance(detail, str | None):
            raise InputError(f"Dataset {name!r}: give {path} the name of a tree, not {detail!r}.")
        return detail
    steps, entries = detail.get("steps"), detail.get("num_entries")
    if steps and entries and sum(stop - start for start, stop in steps) < entries:
        warn([f"Dataset {name!r}: the steps of {path} leave entries out, but all will be read."])
    return detail.get("object_path")


def is_event_file(path: str) -> bool:
    """Files from the grid often end in .root.1."""
    return is_parquet(path) or bool(re.search(r"(?i)\.root(\.\d+)?$", path.partition("?")[0]))


def split_tree(listed: str) -> tuple[str, str | None]:
    """Returns the path, and the tree that follows it after a colon."""
    match = re.fullmatch(r"(.*\.root(?:\.\d+)?):((?:(?!://).)*)", listed)
    return (match[1], match[2]) if match else (listed, None)


def _event_files(name: str, folder: str, paths: Iterable[str]) -> list[str]:
    """Returns those among a folder's files, and warns of the others."""
    taken, skipped = [], []
    for path in paths:
        inner = path.removeprefix(folder).lstrip("/")
        if is_event_file(path) and not any(part[0] in "_." for part in inner.split("/") if part):
            taken.append(path)
        elif not _MARKER.search(inner):
            skipped.append(inner)
    if not taken:
        raise InputError(
            f"Dataset {name!r}: the folder {folder} holds no ROOT or Parquet file"
            + f", but only {listing(skipped)}" * bool(skipped)
            + ". Fix the path, or name its files with a pattern."
        )
    if skipped:
        warn(
            f"Dataset {name!r} has {counted(len(skipped), 'file')} in {folder} that we do NOT "
            f"READ, as hidden or not named like ROOT or Parquet files: {listing(skipped)}. If "
            "they hold events, list them. If not, a pattern such as *.root avoids this warning."
        )
    return taken


def _in_folder(name: str, folder: Path) -> list[str]:
    inside = glob.iglob("**", root_dir=folder, recursive=True, include_hidden=True)  # noqa: PTH207
    paths = (folder / path for path in inside if not (folder / path).is_dir())
    return _event_files(name, str(folder), map(str, sorted(paths)))


def of_files(paths: Iterable[Any]) -> dict[str, Any]:
    """A dataset for each file, folder or pattern, named after it."""
    paths = [str(path) for path in paths]
    names = (PurePosixPath(re.sub(r"(?<=\.root)\.\d+$", "", split_tree(p)[0])) for p in paths)
    stems = [re.sub(r"[*?]", "", name.stem).strip("_-") or "events" for name in names]
    return {
        stem if stems.count(stem) == 1 else path: {"files": [path]}
        for stem, path in zip(stems, paths, strict=True)
    }


def _expand(name: str, path: str, base: Any) -> list[str]:
    path = path.strip()
    if remote.is_url(base) and not remote.is_url(path):
        path = str(starting_at(base, path))
    if remote.is_url(path):
        # A question mark may also begin the options of a URL, as in a.root?token=1.
        if path.endswith("/"):
            paths = _event_files(name, path, remote.matching(path + "*"))
        elif not glob.has_magic(re.sub(r"^\w+://[^/]*|\?[^/]*=.*", "", path)):
            return [path]
        else:
            paths = remote.matching(path)
    else:
        local = os.path.normpath(base / Path(path).expanduser())
        if "\\" in path and not Path(local).exists():
            return _expand(name, path.replace("\\", "/"), base)
        if Path(local).is_dir():
            return _in_folder(name, Path(local))
        if not glob.has_magic(path) or Path(local).exists():
            return [local]
        matches = glob.glob(str(Path(path).expanduser()), root_dir=base, recursive=True)  # noqa: PTH207
        paths = []
        for expanded in sorted(os.path.normpath(base / match) for match in matches):
            if not Path(expanded).is_dir():
                paths.append(expanded)
            elif "**" not in path:
                paths += _in_folder(name, Path(expanded))
    if not paths:
        raise InputError(f"Dataset {name!r}: no file matches {path} (from {base}). Fix the path.")
    return paths


def _files(name: str, spec: Mapping[str, Any], base: Any, treename: str) -> dict[str, str]:
    files, seen = {}, set()
    for listed, detail in _listed(name, spec["files"]):
        path, inner = split_tree(listed)
        named_tree = _tree(name, path, detail) or inner
        for file in _expand(name, path, base):
            tree = named_tree or str(spec.get("treename") or treename)
            real = file if "://" in file else os.path.realpath(file)
            if (identity := (real, "" if is_parquet(file) else tree)) in seen:
                raise InputError(f"Dataset {name!r} lists {file} twice. Remove one.")
            seen.add(identity)
            # The Runner takes one tree for each path, so another tree needs another spelling.
            while file in files:
                file = "/./".join(file.rsplit("/", 1))
            files[file] = tree
    if not files:
        raise InputError(f"Dataset {name!r} lists no files. Add some, or remove it.")
    return files


def _overrides(
    name: str, process: str, patterns: Mapping[str, Mapping[str, Any]], used: set[str]
) -> dict[str, Any]:
    """A dataset's own name outranks its process's, and both outrank patterns."""
    matched = [p for p in patterns if any(fnmatch.fnmatchcase(n, p) for n in (name, process))]
    used.update(matched, (name, process))
    exact = {**patterns.get(process, {}), **patterns.get(name, {})}
    values: dict[str, Any] = {}
    for key, value in (item for pattern in matched for item in patterns[pattern].items()):
        if values.setdefault(key, value) != value and key not in exact:
            raise InputError(
                f"Dataset {name!r} matches {listing(matched)}, which disagree on its {key}. "
                "Name it exactly, or narrow the patterns."
            )
    return values | exact


def load_fileset(
    fileset: Any,
    *,
    roles: Mapping[str, str] | None = None,
    metadata: Mapping[str, Mapping[str, Any]] | None = None,
    treename: str = "Events",
) -> dict[str, Any]:
    """A checked fileset in the form `{name: {"files": {path: tree}, "metadata": {...}}}`.

    Args:
        fileset: The path or URL of a JSON or YAML file, which may be gzipped; a dict; or coffea's
            DataGroupSpec. Relative paths start at the file's folder, and globs and folders are
            expanded. It may also be a ROOT or Parquet file, a folder, or a list of those; each is
            then a dataset.
        roles: Roles by dataset name, process or pattern. "*" is for those that have none.
        metadata: Further metadata, such as `xsec`, in the same way.
        treename: For files that name no tree.

    Returns:
        A dict that any Runner takes.

    >>> fileset = tb.load_fileset({"ttH": ["root://site//ttH.root"]}, roles={"tt*": "signal"})
    >>> fileset["ttH"]
    {'files': {'root://site//ttH.root': 'Events'}, 'metadata': {'role': 'signal'}}
    """
    base: Any = Path.cwd()
    is_path = isinstance(fileset, str | os.PathLike)
    if is_path and (is_event_file(split_tree(str(fileset))[0]) or Path(fileset).is_dir()):
        fileset = [fileset]
    if isinstance(fileset, list | tuple):
        fileset = of_files(fileset)
    if isinstance(fileset, str | os.PathLike):
        fileset, base = read_document(fileset), folder_of(fileset)
    if not isinstance(fileset, Mapping) or not fileset:
        raise InputError('A fileset maps names to datasets, as in {"ttH": {"files": ["a.root"]}}.')
    patterns = {p: _lower_keys(p, values) for p, values in (metadata or {}).items()}
    for pattern, role in (roles or {}).items():
        patterns.setdefault(pattern, {})["role"] = role
    result: dict[str, Any] = {}
    used = {"*"}
    for name, spec in _datasets(fileset):
        if misplaced := [key for key in spec if folded(key) in KEYS]:
            raise InputError(f'Dataset {name!r}: move {listing(misplaced)} into its "metadata".')
        for key in spec:
            check_choice(f"key in dataset {name!r}:", key, _DATASET_KEYS + _SPECIFICATION_KEYS)
        dataset = {
            "files": _files(name, spec, base, treename),
            "metadata": _metadata(name, spec.get("metadata") or {}, patterns, used),
            **({"preload": spec["preload"]} if spec.get("preload") else {}),
        }
        for part_name, part in split_by_variation(name, dataset).items():
            if result.setdefault(part_name, part) is not part:
                raise InputError(f"Two datasets are called {part_name!r}. Rename one.")
    if unused := [pattern for pattern in patterns if pattern not in used]:
        raise InputError(f"No dataset matches {listing(unused)}. There are: {listing(result, 20)}.")
    return result


def _metadata(
    name: str, given: Any, patterns: Mapping[str, Mapping[str, Any]], used: set[str]
) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"The metadata of dataset {name!r} must map keys to values.")
    known = known_values(name, given)
    as_listed = read_dataset(name, {k: v for k, v in known.items() if k != "xsec"}, None)
    defaults = patterns.get("*", {})
    specific = {pattern: values for pattern, values in patterns.items() if pattern != "*"}
    extra = _overrides(name, as_listed.process, specific, used)
    has = {*map(folded, known), *(["role"] if as_listed.role else [])}
    has |= {"sumgenweights"} if "nSumOfWeights" in known else set()
    extra = {**{k: v for k, v in defaults.items() if folded(k) not in has}, **extra}
    named = any("role" in patterns.get(exact, {}) for exact in (name, as_listed.process))
    by_pattern = "role" in extra and not named and str(extra["role"]).strip().lower() != "data"
    if by_pattern and "xsec" not in {*known, *extra} and may_be_data(name):
        warn(
            f"Dataset {name!r} is named like collision data, but gets the role {extra['role']!r} "
            "from a pattern, and so is NOT BLIND. Give it its own."
        )
    replaced = set(map(folded, extra))
    kept = {k: v for k, v in given.items() if k not in _RUNNERS_OWN and folded(k) not in replaced}
    checked = read_dataset(name, kept | extra, luminosity=1.0)
    kept = {k: v for k, v in kept.items() if str(k).strip().lower() != "role"}
    return kept | extra | ({"role": checked.role} if checked.role else {})
