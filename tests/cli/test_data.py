import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchpmc as pmc
from torchpmc.cli.data.files import open_data
from torchpmc.cli.objects import Builder
from torchpmc.cli.target import build_target

CLEAN = "site,x,y\nZürich,1.5,1200\nBern,-0.25,3\n"
EXPECTED = {"x": [1.5, -0.25], "y": [1200, 3]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, name="data.csv", wanted=("x", "y"), **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    file = open_data(path, options)
    file.prepare(wanted)
    return {column: file.read(column).tolist() for column in wanted}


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
        ("x,y\n", "no rows"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(content, message, tmp_path):
    with pytest.raises(pmc.PMCError, match=message):
        read(tmp_path, content)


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
        ("d.json", '{"x": [1, null], "y": 1}', "row 2, column 'x' holds nothing"),
        ("d.json", '{"x": [[1], [1, 2]], "y": 1}', "differ in length"),
        ("d.json", '{"x": 1, "x": 2}', "'x' twice"),
        ("d.json", "[" * 100_000, "too deeply"),
        ("d.npz", npz(x=np.array([{}]), y=1), "no array of real numbers"),
        ("d.npz", npz(x=[1, np.nan], y=1), r"row \[2\], column 'x'"),
        ("d.npz", npz(x=1, y=1)[:50], "numpy.savez"),
        ("d.csv", npz(x=1, y=1), "not a text file"),
        ("d.xlsx", "", "not a .csv"),
    ],
    ids=range(9),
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
