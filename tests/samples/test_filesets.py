import json

import numpy as np
import pytest
import yaml
from coffea.dataset_tools import DataGroupSpec
from helpers import XSECS, application, assert_same, runner

import thickbrick_coffea as tb

ROLES = {"hig*": "signal", "data": "data", "*": "background"}
EXTRA = {name: {"xsec": xsec} for name, xsec in XSECS.items()}


def preprocessed(files):
    return {
        p: {"object_path": "Events", "steps": [[0, 5], [5, 9]], "num_entries": 9, "uuid": "u"}
        for p in files
    }


FORMS = {
    "lists": lambda files: list(files),
    "files": lambda files: {"files": list(files), "treename": "Events"},
    "trees": lambda files: {"files": files},
    "colons": lambda files: [f"{path}:Events" for path in files],
    "preprocessed": lambda files: {"files": preprocessed(files), "form": None, "metadata": None},
    "agc": lambda files: {
        "nominal": {"nevts_total": 9, "files": [{"path": p, "nevts": 9} for p in files]}
    },
}


@pytest.mark.parametrize("form", [*FORMS, "specification"])
def test_every_form_gives_the_same_templates(fileset, templates, form):
    given = {name: FORMS.get(form, FORMS["trees"])(spec["files"]) for name, spec in fileset.items()}
    given = DataGroupSpec.model_validate(given) if form == "specification" else given
    assert_same(
        tb.run(runner(), tb.load_fileset(given, roles=ROLES, metadata=EXTRA), application()),
        templates,
    )


def test_pocketcoffeas_text_metadata(fileset, templates):
    given = {
        f"{name}_2018": {
            "files": list(spec["files"]),
            "metadata": {
                "Sample": name,
                "isMC": str(name != "data"),
                "XSEC": str(XSECS.get(name, "")),
            },
        }
        for name, spec in fileset.items()
    }
    loaded = tb.load_fileset(given, roles={"higgs": "Signal", "*": "background"})
    assert runner()(loaded, application()).histogram == templates.histogram


def test_an_alternative_sample_fills_its_variation(fileset, templates):
    given = {"zz": {"nominal": fileset["zz"], "generatorUp": fileset["top"]}}
    found = tb.run(runner(), given, application()).histogram
    for variation, source in (("nominal", "zz"), ("generatorUp", "top")):
        truth = templates.histogram[source, "nominal", ...].values()
        np.testing.assert_allclose(found["zz", variation, ...].values(), truth)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("suffix", ["json", "yaml"])
def test_files_as_people_save_them(tmp_path, encoding, suffix):
    for name in ("a1.root", "a2.root"):
        (tmp_path / name).touch()
    url = "root://example.org//store/b.root"
    content = {"μμ": {"files": ["a*.root", url], "metadata": {"role": "signal", "xsec": 7777}}}
    text = (
        json.dumps(content, indent=1, ensure_ascii=False)
        if suffix == "json"
        else yaml.dump(content)
    )
    (path := tmp_path / f"f.{suffix}").write_bytes(
        text.replace("7777", "1e3").replace("\n", "\r\n").encode(encoding)
    )
    loaded = tb.load_fileset(path)["μμ"]
    assert list(loaded["files"]) == [str(tmp_path / "a1.root"), str(tmp_path / "a2.root"), url]
    assert loaded["metadata"] == {"role": "signal", "xsec": 1000}


@pytest.mark.parametrize(
    ("suffix", "text", "words"),
    [
        ("json", '{"a": ["x.root"], "a": ["y.root"]}', "'a' twice"),
        ("yaml", "a: [x.root]\na: [y.root]", "line 2.*'a' stands twice"),
        ("yaml", "a: [x.root, ./x.root]", "x.root twice"),
        ("yaml", "a: {files: [x.root], metadata: {xsec: '1,234'}}", "'1,234'"),
        ("yaml", "a: {files: [x.root], metadata: {xsec: 1:30}}", "'1:30'"),
        ("yaml", "a: {files: [x.root], metadata: {xsec: 1, XSEC: 2}}", "xsec twice"),
        ("yaml", "a: {files: [x.root], metadata: {role: sginal}}", "Did you mean 'signal'"),
        ("yaml", "a: {files: [x.root], metadata: {role: signal, isMC: 'False'}}", "isMC"),
        ("yaml", "a: {files: [x.root], xsec: 2}", 'move xsec into its "metadata"'),
        ("yaml", "a: {files: [x.root], metdata: {}}", "Did you mean 'metadata'"),
        ("yaml", "a: ['none*.root']", "no file matches"),
        ("json", '{"a": {"files": ["x.root"], "metadata": {"xsec": NaN}}}', "is nan"),
        ("yaml", "a: []", "no files"),
        ("yaml", "a: [3]", "not a path"),
        ("yaml", "", "is empty"),
        ("yaml", "3", "maps names to datasets"),
        ("yaml", "a: !!python/object/apply:print [1]", "constructor"),
        ("yaml", "a: &a [*a]", "nested"),
        ("json", '{"a": ["x.root"', "not valid JSON"),
        ("json", "[" * 40 + "]" * 40, "nested"),
    ],
)
def test_doubtful_filesets_are_named_not_guessed(tmp_path, suffix, text, words):
    (path := tmp_path / f"f.{suffix}").write_text(text)
    with pytest.raises(tb.InputError, match=words):
        tb.load_fileset(path)


def test_patterns_must_match_and_agree():
    with pytest.raises(tb.InputError, match="No dataset matches tt"):
        tb.load_fileset({"a": ["x.root"]}, roles={"tt*": "signal"})
    with pytest.raises(tb.InputError, match="disagree on its role"):
        tb.load_fileset({"ttH": ["x.root"]}, roles={"tt*": "background", "*H": "signal"})
    loaded = tb.load_fileset({"ttH": ["x.root"]}, roles={"tt*": "background", "ttH": "signal"})
    assert loaded["ttH"]["metadata"]["role"] == "signal"


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "f.json").open("wb") as stream:
        stream.truncate(257 << 20)
    with pytest.raises(tb.InputError, match="over 256 MiB"):
        tb.load_fileset(tmp_path / "f.json")
