"""Categories, dates, answers and missing cells."""

import datetime
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import load

import torchpmc as pmc

CATEGORY, DATE = {"dtype": "category"}, {"dtype": "date"}


def column(folder, cells, request, **options):
    content = "n,y\n" + "".join(f'{n},"{cell}"\n' for n, cell in enumerate(cells))
    values, arguments = load(folder, content, {"y": request}, **options)
    return values["y"], arguments


@pytest.mark.parametrize(
    ("name", "content", "request_", "expected"),
    [
        ("commented_row.csv", "site,y\nA,1\n# B,300\nC,3\n", {}, [1, 3]),
        ("dates.csv", "site,y\nA,2023-01-01\nB,2023-01-02\n", {}, "row 2.*dtype: date"),
        ("dates.csv", "site,y\nA,2023-01-01\nB,2023-01-02\n", DATE, [0, 1]),
        ("mean_sd_rows.csv", "site,y\nA,1\nB,2\nC,3\nMean,2\nSD,1\n", {}, "row 5.*'Mean'"),
        ("missing.csv", "site,y\nA,1\nB,\nC,3\n", {}, "row 3.*1 in 'y'.*missing to drop"),
        ("one_based.csv", "g,y\n1,1\n2,2\n3,3\n", {"column": "g"} | CATEGORY, [0, 1, 2]),
        ("pandas_default.json", '{"y":{"0":1.0,"1":2.0}}', {}, [1, 2]),
        ("savetxt.txt", f"# x y\n{1:.18e} {2:.18e}\n{3:.18e} {4:.18e}\n", {}, [2, 4]),
        ("text_group.csv", "g,y\nAitkin,1\nAnoka,2\n", {"column": "g"}, "row 2.*dtype: category"),
        ("text_group.csv", "g,y\nAitkin,1\nAnoka,2\n", {"column": "g"} | CATEGORY, [0, 1]),
        ("yes_no.csv", "site,y\nA,yes\nB,no\n", {}, [1, 0]),
    ],
)
def test_small_files_that_once_failed(name, content, request_, expected, tmp_path):
    if isinstance(expected, str):
        with pytest.raises(pmc.PMCError, match=expected):
            load(tmp_path, content, {"y": request_}, name)
    else:
        assert load(tmp_path, content, {"y": request_}, name)[0] == {"y": expected}


@pytest.mark.parametrize("cells", [("Yes", "NO"), ("TRUE", "false"), ("Y", "n"), ("T", "F")])
def test_answers(cells, tmp_path):
    assert column(tmp_path, cells, {"dtype": "bool"})[0] == [True, False]


@pytest.mark.parametrize(
    ("cells", "levels", "codes"),
    [
        (["Zug", " bern ", "Zu\u0308rich", "Zürich"], ("bern", "Zug", "Zürich"), [1, 0, 2, 2]),
        (["10", "9", "9.0", "-1"], ("-1", "9", "10"), [2, 1, 1, 0]),
        (["1.200", "1.2", "007"], ("1.2", "1.200", "007"), [1, 0, 2]),
    ],
)
def test_labels_become_indices_in_order(cells, levels, codes, tmp_path):
    found, arguments = column(tmp_path, cells, CATEGORY)
    assert (found, arguments.data.levels["y"]) == (codes, levels)


def test_given_and_shared_levels_and_their_count(tmp_path):
    games = "home,away\nB,A\nC,B\nD,C\nD,D\n"
    args = {"home": CATEGORY, "away": CATEGORY | {"levels": "home"}, "n": {"count": "away"}}
    assert load(tmp_path, games, args)[0] == {"home": [1, 2, 3, 3], "away": [0, 1, 2, 3], "n": 4}
    both = {"teams": {"columns": ["home", "away"]} | CATEGORY}
    assert load(tmp_path, games, both)[0]["teams"] == [[1, 0], [2, 1], [3, 2], [3, 3]]
    with pytest.warns(pmc.PMCWarning, match="away.levels to home"):
        load(tmp_path, games, {"home": CATEGORY, "away": CATEGORY})
    args = {"home": CATEGORY | {"levels": ["E", "D", "C", "B"]}, "n": {"count": "home"}}
    assert load(tmp_path, games, args)[0] == {"home": [3, 2, 1, 1], "n": 4}
    inline = {"g": {"value": ["b", "a", "b"]} | CATEGORY}
    assert load(tmp_path, games, inline)[0] == {"g": [1, 0, 1]}


def test_doubtful_labels(tmp_path):
    for twin in ("bern", "Bern.", "# Bern", "Ｂern"):
        with pytest.warns(pmc.PMCWarning, match="count as two groups"):
            column(tmp_path, ["Bern", twin], CATEGORY)
    with pytest.warns(pmc.PMCWarning, match="Western European, as in 'Zürich'"):
        load(tmp_path, "y\nZürich\n".encode("cp1252"), {"y": CATEGORY})
    with pytest.raises(pmc.PMCError, match="garbled"):
        load(tmp_path, "y\nZürich\n".encode("cp1252") + "Zürich\n".encode(), {"y": CATEGORY})


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["2024-03-01", "2024-02-28"], {}, [2, 0]),
        (["01/02/2024", "13/02/2024"], {}, [0, 12]),
        (["1/2/2024", "1/13/2024"], {}, [0, 11]),
        (["01/02/24", "01/03/24"], {"format": "%d/%m/%y"}, [0, 29]),
        (["1 May 2024", "15 May 2024"], {"unit": "week"}, [0, 2]),
        (["May 1, 2024", "June 1, 2024"], {}, [0, 31]),
        (["20240131", "20240201"], {"origin": "2024-01-01"}, [30, 31]),
        (
            ["2024-01-01", "2024-01-01 12:30 AM", "2024-01-01 1:30 PM"],
            {"unit": "hours"},
            [0, 0.5, 13.5],
        ),
        (["2024-03-31T01:00:00+01:00", "2024-03-31T01:00:00Z"], {"unit": "minutes"}, [0, 60]),
        (["1900-01-01", "1904-01-02"], {"unit": "years"}, [0, 4]),
    ],
)
def test_dates(cells, options, expected, tmp_path):
    assert column(tmp_path, cells, DATE | options)[0] == expected


@given(
    st.lists(
        st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), min_size=1, max_size=4
    ),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"]),
)
def test_dates_are_read_right_or_refused(tmp_path_factory, dates, layout):
    cells, request = [each.strftime(layout) for each in dates], DATE | {"origin": "2000-01-01"}
    try:
        found, _ = column(tmp_path_factory.mktemp("dates"), cells, request)
    except pmc.PMCError as error:
        assert "ambiguous" in str(error) and all(each.day <= 12 for each in dates)
    else:
        assert found == [(each - datetime.date(2000, 1, 1)).days for each in dates]


@pytest.mark.parametrize(
    ("cells", "request_", "message"),
    [
        (["01/01/2024", "01/02/2024"], DATE, "row 3.*ambiguous.*%d/%m/%Y"),
        (["13/01/2024", "01/13/2024"], DATE, "row 3.*no date"),
        (["2024-01-01", "2024-02-30"], DATE, "row 3.*no date"),
        (["31/01/24"], DATE, "y.format"),
        (["45322"], DATE, "no date"),
        (["2024-01-01 10:00Z", "2024-01-01 10:00"], DATE, "row 3.*no time zone"),
        (["2024-01-01"], DATE | {"unit": "months"}, "unit must be"),
        (["2024-01-01"], DATE | {"origin": "soon"}, "origin must be"),
        (["2024-01-01"], {"unit": "days"}, "goes with `dtype: date`"),
        (["a", "Bren"], CATEGORY | {"levels": ["a", "Bern"]}, "row 3.*Did you mean 'Bern'"),
        (["no"], CATEGORY | {"levels": [False]}, "in quotes"),
        (["a"], CATEGORY | {"levels": ["a", "a"]}, "twice"),
        (["a"], CATEGORY | {"levels": "other"}, "must be a list of labels"),
        (["1"], {"count": "y"}, "dtype: category"),
        (["", "NA"], {}, "has no values"),
    ],
)
def test_doubtful_columns_are_refused(cells, request_, message, tmp_path):
    with pytest.raises(pmc.PMCError, match=message):
        column(tmp_path, cells, request_)


GAPS = "g,x,y,unused\nA,1,NA,\nB,2,5,\nNA,,6,\nC,-999.0,7,\n"


def test_missing_rows_are_dropped_and_counted(tmp_path):
    args = {"g": CATEGORY, "x": {}, "y": {}, "n": {"count": "g"}}
    values, arguments = load(tmp_path, GAPS, args, missing="drop")
    assert values == {"g": [0, 1], "x": [2, -999], "y": [5, 7], "n": 2}
    counts = "1 in 'g', 1 in 'x', 1 in 'y'"
    assert arguments.notes == [f"Dropped 2 of 4 rows of data.csv for missing cells: {counts}."]
    values, _ = load(tmp_path, GAPS, {"g": CATEGORY, "x": {}}, missing="drop", na=[-999])
    assert values == {"g": [0, 1], "x": [1, 2]}
    assert load(tmp_path, GAPS, {"g": CATEGORY}, na=[])[0] == {"g": [0, 1, 3, 2]}


def test_masked_rows_stay(tmp_path):
    values, arguments = load(tmp_path, GAPS, {"y": {}, "seen": {"present": "y"}}, missing="mask")
    assert values == {"y": [5, 5, 6, 7], "seen": [False, True, True, True]}
    assert "1 in 'y'" in arguments.notes[0] and not arguments.unhandled_holes()


def test_rows_are_not_dropped_from_under_other_arrays(tmp_path):
    for other in ("2", "[1, 2, 3]"):
        with pytest.raises(pmc.PMCError, match="'n' out of step"):
            content = f'{{"y": [1, null], "n": {other}}}'
            load(tmp_path, content, {"y": {}, "n": {}}, "d.json", missing="drop")


def test_text_and_dates_in_npz_and_json(tmp_path):
    args, expected = {"g": CATEGORY, "t": DATE}, {"g": [1, 0], "t": [0, 2]}
    arrays = {"g": ["b", "c", "a"], "t": np.array(["2024-01-01", "NaT", "2024-01-03"], "M8[ns]")}
    np.savez(stream := io.BytesIO(), **arrays)
    assert load(tmp_path, stream.getvalue(), args, "d.npz", missing="drop")[0] == expected
    content = '[{"g": "b", "t": "2024-01-01"}, {"g": "c"}, {"g": "a", "t": "2024-01-03"}]'
    assert load(tmp_path, content, args, "d.json", missing="drop")[0] == expected
