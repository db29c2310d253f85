import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.io.tables.reader import read_table
from cvdask.io.text import read_text
from tests.designs import saved

CLEAN = "onset\tduration\ttrial_type\n0\t4.5\tcafé\n10.25\t2\tleft hand\n-3\t0\tcafé\n"
SEMICOLONS = CLEAN.replace("\t", ";")
SAVED_AS = {
    "clean": CLEAN,
    "commas": CLEAN.replace("\t", ","),
    "commas and spaces": CLEAN.replace("\t", ", "),
    "semicolons": SEMICOLONS,
    "decimal commas": CLEAN.replace(".", ","),
    "both": SEMICOLONS.replace(".", ","),
    "quoted commas": 'onset,duration,trial_type\n0,"4,5",café\n"10,25",2,left hand\n-3,0,café',
    "all quoted": '"' + CLEAN.replace("\t", '","').replace("\n", '"\n"')[:-1],
    "spaces": CLEAN.replace("left hand", '"left hand"').replace("\t", "   "),
    "mark": "\ufeff" + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n\t\t\n"),
    "title": "Run 1, exported 2024\n\n" + CLEAN,
    "long title": "Study\n2024-01-01\nThe onset times\nof\nrun 1\n" + CLEAN.replace("\t", ","),
    "padded title": "Run 1;;\n" + SEMICOLONS,
    "comments": '# a lone " quote\n' + CLEAN + "# end\n",
    "separator line": "sep=;\n" + SEMICOLONS,
    "other case": CLEAN.replace("onset", "Onset (s)").replace("trial_type", "Trial Type"),
    "trailing separators": CLEAN.replace("\n", "\t\n"),
    "typographic": CLEAN.replace("-", "−").replace("é", "e\u0301").replace(" ", "\xa0"),
    "row names of R": CLEAN.replace("\n0", "\n1\t0")
    .replace("\n10", "\n2\t10")
    .replace("-", "3\t-"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.encode("cp1252"),
}


def numbers(source):
    table = read_table(source, "regressor", Notes())
    return np.column_stack([table.numbers(column) for column in range(len(table.columns))])


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(tmp_path, form):
    table = read_table(saved(tmp_path, SAVED_AS[form]), "events", Notes(), key="onset")
    assert table.numbers(table.find("onset")).tolist() == [0, 10.25, -3]
    assert table.numbers(table.find("duration")).tolist() == [4.5, 2, 0]
    assert table.columns[table.find("trial_type")] == ("café", "left hand", "café")


@pytest.mark.parametrize(
    ("text", "header", "values"),
    [
        ("0,5\n1\n", None, [[0.5], [1]]),
        ("0,00\n1,50\n", None, [[0], [1.5]]),
        ("x\n0,5\n1,5\n", ("x",), [[0.5], [1.5]]),
        ("a,b\n0,5\n1,5\n", ("a", "b"), [[0, 5], [1, 5]]),
        ('"a","b"\n"0","5"\n"1","5"\n', ("a", "b"), [[0, 5], [1, 5]]),
        ("0,5 1,5\n2,5 3\n", None, [[0.5, 1.5], [2.5, 3]]),
        ("0 30\t1\n5\t30\t1\n", None, [[0, 30, 1], [5, 30, 1]]),
        ("left hand\n1\n2\n", ("left hand",), [[1], [2]]),
        ("My study\n\n1\n2\n", None, [[1], [2]]),
        ("Motion\n1 2 3\n4 5 6\n", None, [[1, 2, 3], [4, 5, 6]]),
        ("# a b\n1 2\n3 4\n", ("a", "b"), [[1, 2], [3, 4]]),
        ("a b\n# remark\n1 2\n3 4\n", ("a", "b"), [[1, 2], [3, 4]]),
        ("sep=,\n1.5\n2\n", None, [[1.5], [2]]),
        (",x\n0,1.5\n1,2.5\n", ("x",), [[1.5], [2.5]]),
        (",0\n0,1.5\n1,2.5\n", ("0",), [[1.5], [2.5]]),
        ("/NumWaves\t1\n/NumPoints\t2\n\n/Matrix\n1.5\t\n2\t\n", None, [[1.5], [2]]),
        ("x\tflag\n1e-3\tTRUE\n2\tFalse\n", ("x", "flag"), [[0.001, 1], [2, 0]]),
    ],
)
def test_headers_titles_and_commas_are_told_apart(tmp_path, text, header, values):
    path = saved(tmp_path, text)
    assert read_table(path, "regressor", Notes()).header == header
    assert numbers(path).tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n1,0\n", "may be one number or two"),
        ("a\tb\n980\t1\n1,250\t1\n", "Line 3 .* decimals or thousands"),
        ("a\tb\n0.5\t1\n1,5\t1\n", "Line 3 .* decimals or thousands"),
        ("a,b\n1,5,2\n3,4\n", "Line 2 .* 3 cells where 2"),
        ("1 2 3\n1 2\n1 2 3\n", "Line 2 .* 2 cells where 3"),
        ("x\ninf\n1\n", "Line 2 .* 'inf'"),
        ("#DIV/0!\n1\n", "Line 1 .* '#DIV/0!'"),
        ("x\n1\n\n2 s\n", "Line 4"),
        ("x\n1\n1_000\n", "Line 3 .* '1_000'"),
        ('a\tb\n1\t"x\n2\ty\n3\tz\n', "Line 2 .* quote"),
        ("", "no rows"),
        ("a\tb\n", "no rows"),
        (b"PK\3\4\x14\0\0\0", "not plain text"),
        ("1\n" * 100_002, "too large"),
        ("1\t" * 5001 + "1\n", "too large"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_unclear_tables_are_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        numbers(saved(tmp_path, content))
    assert "table.tsv" in str(caught.value)


def test_missing_huge_and_broken_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        numbers(tmp_path / "absent.tsv")
    with pytest.raises(InputError, match="can't be read"):
        numbers(tmp_path)
    with (tmp_path / "huge.tsv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="limit of 100 MB"):
        numbers(tmp_path / "huge.tsv")
    packed = gzip.compress(b"1\n2\n")
    assert numbers(saved(tmp_path, packed, "a.tsv.gz")).tolist() == [[1], [2]]
    with pytest.raises(InputError, match="can't be read"):
        numbers(saved(tmp_path, packed[:-9], "a.tsv.gz"))


@given(
    values=arrays(
        float, st.tuples(st.integers(2, 6), st.integers(1, 4)), elements=st.floats(-1e9, 1e9)
    ),
    separator=st.sampled_from(["\t", ";", ",", "  "]),
    decimal=st.sampled_from(".,"),
    header=st.booleans(),
)
def test_numbers_survive_any_format(tmp_path_factory, values, separator, decimal, header):
    names = separator.join("abcd"[: values.shape[1]]) if header else ""
    text = io.StringIO()
    np.savetxt(text, values, delimiter=separator, header=names, comments="")
    content = text.getvalue().replace(".", "." if separator == "," else decimal)
    assert np.array_equal(numbers(saved(tmp_path_factory.mktemp("t"), content)), values)
    assert np.array_equal(numbers(values), values)
    assert np.array_equal(numbers(pd.DataFrame(values)), values)


@given(st.lists(st.sampled_from([*'01a.,;|"# \t\n\n-', "n/a", "onset", "sep="]), max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    try:
        values = numbers(saved(tmp_path_factory.mktemp("t"), "".join(pieces)))
    except InputError as error:
        assert "table.tsv" in str(error)
    else:
        assert 0 < len(values) <= pieces.count("\n") + 1


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_short_tables_with_accents_are_read_as_they_were_saved(tmp_path, encoding):
    for word in ("é", "Größe", "50 €", "ÀÉ", "œil", "µ"):
        for text in (f"a\t{word}\n", f"onset\tduration\ttrial_type\n1\t2\t{word}\n5\t2\tb"):
            (path := tmp_path / "table.tsv").write_bytes(text.encode(encoding))
            assert read_text(str(path), "events", 1) == text
