"""JSON and YAML as people type them."""

import pytest

import thickbrick_coffea as tb
from thickbrick_coffea._io.documents import read_document

CONTENT = {"a": {"files": ["root://x//a#1,]", "b\tc"], "n": 2}}


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("json", '{"a": {"files": ["root://x//a#1,]", "b\\tc",], "n": 2,},\n}'),
        (
            "json",
            '// "x\n{"a": {"files": ["root://x//a#1,]", "b\\tc"], /* a\nb */ "n": 2, # c\n}}',
        ),
        ("yaml", 'a:\n\tfiles:\n\t\t- root://x//a#1,]\n\t\t- "b\tc"\n\tn: 2\n'),
        ("yaml", 'a:\t\n  files:\t["root://x//a#1,]",\n\t"b\tc"]\n\t\n\t# c\n  n:\t2\t# d\n'),
    ],
)
def test_comments_trailing_commas_and_tabs_are_read(tmp_path, suffix, text):
    (path := tmp_path / f"f.{suffix}").write_text(text)
    assert read_document(path) == CONTENT


@pytest.mark.parametrize(
    ("suffix", "text", "words"),
    [
        ("json", '/* a\nb */{"a": 1\n"b": 2}', "line 3.*missing comma"),
        ("json", "{'a': 1}", "single quotes"),
        ("json", '{"a": True}', "true, false and null"),
        ("json", '{"a": "C:\\data"}', "backslash"),
        ("json", "{“a”: 1}", "curly quotes"),
        ("json", "```json\n{}\n```", "Markdown"),
        ("yaml", "a:\n  b: 1\n\tc: 2", "line 3.*tab.*only spaces"),
        ("yaml", "a:\u00a01\nb: 2", "line 1.*no-break space"),
        ("yaml", "roles:\n  *: background", "line 2.*needs quotes"),
        ("yaml", "title: Run 2: dimuons", "colon in it needs quotes"),
        ("yaml", "a: 1\nb:2\nc: 3", "line 2.*a space after it"),
        ("yaml", "a: 1\nb: \x00", "line 2.*control character"),
    ],
)
def test_other_slips_are_named_with_their_mend(tmp_path, suffix, text, words):
    (path := tmp_path / f"f.{suffix}").write_text(text, "utf-8")
    with pytest.raises(tb.InputError, match=words):
        read_document(path)
