import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import load

import torchpmc as pmc
from torchpmc.cli.objects import Builder
from torchpmc.cli.target import build_target
from torchpmc.data.numbers import number, numbers

CLEAN = "site,x,y\nZürich,1.5,1200\nBern,-0.25,3\n"
EXPECTED = {"x": [1.5, -0.25], "y": [1200, 3]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, name="data.csv", wanted=("x", "y"), **options):
    return load(folder, content, {column: {} for column in wanted}, name, **options)[0]


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "  "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n# a note\n"),
        CLEAN.upper(),
        CLEAN.replace("-", "−").replace("1200", '"1,200"'),
        CLEAN.replace("Bern", '"Bern,\nCH"'),
        "x against y, spring\n\n" + CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1200", "1.200"),
        CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    ],
)
def test_a_table_as_people_save_it(content, tmp_path):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-0.25", ""), "row 3, column 'x' is empty"),
        (CLEAN.replace("1200", "n/a"), "row 2, column 'y' holds 'n/a'"),
        (CLEAN.replace("1200", "nan"), "row 2, column 'y'"),
        (CLEAN.replace("1.5", "1,5"), "row 2 has 4 cells"),
        (CLEAN.replace("-0.25", '"-0,25"'), "row 3, column 'x'"),
        (CLEAN.replace("site", "x"), "2 columns called 'x'"),
        (CLEAN.replace("Zürich", '"Zürich') + 'A",1,2\n', "quote"),
        (CLEAN + "Total,1.25,1203\n", "row 4 looks like a total"),
        ("x;y\n1.234;1\n980;2\n", "1.234 may be a decimal or a thousands mark"),
        ("x\ty\n1.200\t3.400\n", "1.200 may be a decimal or a thousands mark"),
        ("x,y\n", "no rows"),
        ("", "is empty"),
        ("1 2\n3 4\n", "no header.*target.data.names"),
        ("x,y\n1,5,3\n2,5,4\n", "row 2 has 3 cells"),
        ("x,y\n1.5,2\nno,3\n", "row 3, column 'x' holds 'no'"),
        ("x,y\nF,2\nF,3\n", "dtype: category"),
        ("x,y\nyes,2\nno,3\nmaybe,4\n", "row 4, column 'x' holds 'maybe'"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(content, message, tmp_path):
    with pytest.raises(pmc.PMCError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        '"","site","x","y"\n"1","Zürich",1.5,1200\n"2","Bern",-0.25,3\n',  # R: write.csv
        '"";"x";"y"\n"1";1,5;1200\n"2";-0,25;3\n',  # write.csv2
        '"site" "x" "y"\n"1" "St. Gallen" 1.5 1.2e+03\n"7" "Bern" -0.25 3\n',  # write.table
        "x\ty\n1\t1.5\t1200\n2\t-0.25\t3\n",  # ... with quote = FALSE
        '# A "survey\n# y and x, in mm\n#\n#x \t y\n  1.5\t\t1.2D+03 # first\n -0.25   3\n',
        "#\tx\ty\n1.5\t1200\n-0.25\t3\n",
        "# y vs x\nn x y\n1 1.5 1200\n2 -0.25 3\n",
        "#,x,y\n1,1.5,1200\n2,-0.25,3\n",
        "x,y\n1.5,1200\n#7,8\n-0.25,3\n",
        "colour,x,y\n#ff0000,1.5,1200\n# gone,7,8\n#00ff00,-0.25,3\n",
        "note,x,y\n#N/A,1.5,1200\nfine,-0.25,3\n",
        'note,x,y\n"# 1",1.5,1200\n"two\n# lines",-0.25,3\n',
    ],
)
def test_what_other_programs_write(content, tmp_path):
    assert read(tmp_path, content, "data.dat") == EXPECTED


@pytest.mark.parametrize("header", ["x y", "x,y", "x, y", "a title\nx y"])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_what_savetxt_writes(header, delimiter, tmp_path):
    table = np.array(list(EXPECTED.values())).T
    np.savetxt(stream := io.BytesIO(), table, delimiter=delimiter, header=header)
    assert read(tmp_path, stream.getvalue(), "data.txt") == EXPECTED
    np.savetxt(stream := io.BytesIO(), table, delimiter=delimiter)
    assert read(tmp_path, stream.getvalue(), "data.txt", names=["x", "y"]) == EXPECTED


def test_what_pandas_writes(tmp_path):
    import pandas

    frame = pandas.DataFrame({"x": [1.5, None, -0.25], "y": [1200, 5, 3]}, index=[10, 9, 2])
    assert read(tmp_path, frame.to_csv(), missing="drop") == EXPECTED
    for orient in ("columns", "records"):
        assert read(tmp_path, frame.to_json(orient=orient), "d.json", missing="drop") == EXPECTED
    shuffled = '{"x": {"a": 1.5, "b": -0.25}, "y": {"b": 3, "a": 1200}}'
    assert read(tmp_path, shuffled, "d.json") == EXPECTED


def test_a_label_that_may_be_a_comment(tmp_path):
    content = "site,y\nA,1\n#B,300\nC,3\n"
    with pytest.raises(pmc.PMCError, match="row 3 starts with '#B'"):
        read(tmp_path, content, wanted="y")
    assert read(tmp_path, content, wanted="y", comments=True) == {"y": [1, 3]}
    assert read(tmp_path, content, wanted="y", comments=False) == {"y": [1, 300, 3]}


ROWS = "site,y\nA,1\nA,2\n{}B,4\nB,9\n{}"


@pytest.mark.parametrize(
    ("middle", "end", "row"),
    [
        ("", "Mean,4\nSD,3.56\nN,4\n", 6),
        ("", "Std. Dev.,3.1\n", 6),
        ("", "SD,3.56\n", 6),
        ("", "Min,1\nMax,9\n", 6),
        ("", "All,16\n", 6),
        ("Subtotal,3\n", "Subtotal,14\n", 4),
        ("A Total,3\n", "B Total,13\nGrand Total,16\n", 4),
        ("mean,1.5\n", "mean,6.5\n", 4),
        (",3\n", ",13\n", 4),
    ],
)
def test_summary_rows_are_refused_or_dropped(middle, end, row, tmp_path):
    content = ROWS.format(middle, end)
    with pytest.raises(pmc.PMCError, match=f"row {row} looks like a total"):
        read(tmp_path, content, wanted="y")
    assert read(tmp_path, content, wanted="y", summaries="drop") == {"y": [1, 2, 4, 9]}
    kept = read(tmp_path, content, wanted="y", summaries="keep")
    assert len(kept["y"]) == content.count("\n") - 1


@pytest.mark.parametrize(
    ("middle", "end"),
    [
        ("", "SD,7\n"),
        ("Max,5\n", "N,7\n"),
        ("mean,5\n", "mean,2\n"),
        ("", "Total Recall,5\n"),
        ("total,5\ntotal,6\n", ""),
    ],
)
def test_labels_that_only_sound_like_summaries_are_data(middle, end, tmp_path):
    content = ROWS.format(middle, end)
    assert len(read(tmp_path, content, wanted="y")["y"]) == content.count("\n") - 1


def test_a_footer_does_not_hide_the_summary_above_it(tmp_path):
    with pytest.raises(pmc.PMCError, match="row 6 looks like"):
        read(tmp_path, ROWS.format("", "Mean,4\nSD,3.56\n"), wanted="y", footer=1)


@given(st.lists(st.text("0123456789+-.eE", max_size=6) | st.floats().map(str), max_size=3))
def test_the_short_cut_for_plain_numbers_agrees_with_the_long_way(cells):
    expected = np.array([number(cell, ".") for cell in cells], dtype=float)
    np.testing.assert_array_equal(numbers(cells, "."), expected)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "x;y\n1.234;1\n", decimal=",")["x"] == [1234]
    assert read(tmp_path, "x;y\n1.234;1\n", decimal=".")["x"] == [1.234]
    assert read(tmp_path, CLEAN + "Source: us\n", footer=1) == EXPECTED
    cyrillic = "рост\n1\n".encode("cp1251")
    assert read(tmp_path, cyrillic, wanted=["рост"], encoding="cp1251") == {"рост": [1]}


def test_a_single_column(tmp_path):
    assert read(tmp_path, "x\n1,5\n\n2\n", wanted=["x"]) == {"x": [1.5, 2]}
    with pytest.raises(pmc.PMCError, match="row 3, column 'x' is empty"):
        read(tmp_path, 'x\n1\n""\n2\n', wanted=["x"])


@given(
    st.lists(st.tuples(*[st.integers(-(10**8), 10**8).map(lambda n: n / 1000)] * 2), min_size=1),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
)
def test_a_table_is_read_right_or_refused(tmp_path_factory, rows, style):
    delimiter, decimal = style
    lines = [delimiter.join(map(str, row)).replace(".", decimal) for row in [("x", "y"), *rows]]
    try:
        found = read(tmp_path_factory.mktemp("table"), "\n".join(lines))
    except pmc.PMCError as error:
        assert "thousands" in str(error) or "total" in str(error)
    else:
        assert list(zip(found["x"], found["y"], strict=True)) == rows


def test_json_and_npz(tmp_path):
    records = [{"X": 1.5, "y": 1200}, {"x": -0.25, "y": 3}]
    assert read(tmp_path, json.dumps(EXPECTED).encode("utf-16"), "d.json") == EXPECTED
    assert read(tmp_path, json.dumps(records), "d.JSON") == EXPECTED
    assert read(tmp_path, npz(**EXPECTED), "d.npz") == EXPECTED


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.json", '{"x": [1, null], "y": 1}', "row 2, column 'x' is empty"),
        ("d.json", '{"x": [[1], [1, 2]], "y": 1}', "differ in length"),
        ("d.json", '{"x": 1, "x": 2}', "'x' twice"),
        ("d.json", "[" * 100_000, "too deeply"),
        ("d.npz", npz(x=np.array([{}]), y=1), "no array of real numbers"),
        ("d.npz", npz(x=[1, np.nan], y=1), "row 2, column 'x'"),
        ("d.npz", npz(x=1, y=1)[:50], "numpy.savez"),
        ("d.csv", npz(x=1, y=1), "not a text file"),
        ("d.doc", "", "not a .csv"),
        ("d.xlsx", CLEAN, "Cannot read"),
        ("d.csv.gz", CLEAN, "Cannot read"),
    ],
    ids=range(11),
)
def test_bad_files_are_refused(name, content, message, tmp_path):
    with pytest.raises(pmc.PMCError, match=message):
        read(tmp_path, content, name)


def test_data_reach_the_arguments_by_name(tmp_path):
    (tmp_path / "m.py").write_text("def model(X, x, index, n, scale=2.0, y=None): pass")
    (tmp_path / "d.csv").write_text("x,z,index,Y\n1,2,0,5\n3,4,1.5,6\n")

    def arguments(**args):
        with Builder(tmp_path) as builder:
            entry = {"model": "m.py:model", "data": "d.csv", "args": {"n": 3} | args}
            return build_target(entry, builder)[0].kwargs

    found = arguments(X={"columns": ["x", "z"]})
    assert found.pop("n") == 3
    assert {name: value.tolist() for name, value in found.items()} == {
        "X": [[1, 2], [3, 4]],
        "x": [1, 3],
        "index": [0, 1.5],
        "y": [5, 6],
    }
    with pytest.raises(pmc.PMCError, match="no data for 'X'"):
        arguments()
    with pytest.raises(pmc.PMCError, match=r"entry 2 is 1\.5, which is no int"):
        arguments(X=1, index={"dtype": "int"})
    (tmp_path / "d.csv").write_text("x,index,outcome\n1,0,5\n")
    with pytest.raises(pmc.PMCError, match="no data for 'y'"):
        arguments(X=1)
    assert arguments(X=1, y=None)["y"] is None
