"""Which way a table runs, and what its columns are for."""

import numpy as np
import pytest

from ldsq.data import load
from tests.data.support import (
    IDS,
    NAN,
    VALUES,
    assert_values,
    long_text,
    noted,
    refusal,
    save,
    wide_text,
)

pytestmark = pytest.mark.usefixtures("either_splitter")


def with_column(text, name, cell, first=False):
    header, *rows = text.splitlines()
    pairs = [(header, name), *((row, str(cell(k, row))) for k, row in enumerate(rows))]
    return "".join(",".join(pair[::-1] if first else pair) + "\n" for pair in pairs)


@pytest.mark.parametrize(
    "header",
    [
        "unique_id,ds,y",
        "Unit ID,Time (s),Pressure [bar]",
        "patientId,time_s,T",
        "Pumpe,Zeitpunkt,Druck",
        "насос,шаг,давление",
        "sensor,t,reading",
        None,
    ],
)
@pytest.mark.parametrize("ids", [IDS, ("1", "2", "3")])
def test_long_tables_under_any_names(tmp_path, header, ids):
    data = load(save(tmp_path, long_text(header=header, ids=ids)))
    assert data.ids == ids
    assert_values(data, VALUES)


@pytest.mark.parametrize(
    "header",
    [
        "id,1,2,3,4",
        ",0,1,2,3",
        "country,2001,2002,2003,2004",
        "name,0.0,0.5,1.0,1.5",
        "shop,2024-01-01,2024-01-02,2024-01-03,2024-01-04",
        "shop,Jan,Feb,Mar,Apr",
        "id,t-3,t-2,t-1,t0",
        "Pumpe,Tag 1,Tag 2,Tag 3,Tag 4",
        "id,a,b,c,d",
        None,
    ],
)
def test_wide_tables_under_any_names(tmp_path, header):
    data = load(save(tmp_path, wide_text(header)))
    assert data.ids == IDS
    assert_values(data, VALUES)


@pytest.mark.parametrize("header", ["t1,t2,t3,t4", "0,1,2,3", "V1,V2,V3,V4", None])
def test_wide_tables_without_ids(tmp_path, header):
    data = load(save(tmp_path, wide_text(header, ids=None)))
    assert data.ids == ("1", "2", "3")
    assert_values(data, VALUES)


def test_names_of_steps_give_their_order_and_gaps(tmp_path):
    assert_values(load(save(tmp_path, "id,t1,t5,t2,t3\na,1,5,2,3\n")), [[1, 2, 3, NAN, 5]])


def test_short_rows_of_a_wide_table_are_short_trajectories(tmp_path):
    data = load(save(tmp_path, "id,t1,t2,t3\na,1,2,3\nb,4\nc,5,6,\n"))
    assert data.lengths.tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "id,time,x,y\na,1,1,5\na,2,2,6\nb,1,3,7\nb,2,4,8\n",
        "id,x,y\na,1,5\na,2,6\nb,3,7\nb,4,8\n",
        "id,x_1,x_2,y_1,y_2\na,1,2,5,6\nb,3,4,7,8\n",
        "id,channel,t1,t2\na,x,1,2\na,y,5,6\nb,x,3,4\nb,y,7,8\n",
        "id,variable,time,value\na,x,1,1\na,x,2,2\na,y,1,5\na,y,2,6\n"
        "b,x,1,3\nb,x,2,4\nb,y,1,7\nb,y,2,8\n",
    ],
)
def test_several_channels(tmp_path, text):
    path = save(tmp_path, text)
    assert load(path).channels == ("x", "y")
    assert_values(load(path), [[[1, 5], [2, 6]], [[3, 7], [4, 8]]])
    assert_values(load(path, channels="Y"), [[5, 6], [7, 8]])


def test_a_column_for_each_trajectory(tmp_path):
    rows = [f"2024-01-0{t + 1}," + ",".join(map(str, row)) for t, row in enumerate(VALUES.T)]
    path = save(tmp_path, "\n".join(["date,a,b,c", *rows]))
    assert load(path).ids == IDS
    assert_values(load(path), VALUES)
    assert_values(load(path, layout="long"), VALUES.T[None])


def test_a_table_without_ids_or_times_is_asked_about(tmp_path):
    path = save(tmp_path, "p,q\n0.5,1.5\n2.5,3.5\n4.5,5.5\n")
    assert refusal(path).option == "layout"
    shapes = [load(path, layout=layout).values.shape for layout in ("wide", "long", "columns")]
    assert shapes == [(3, 2, 1), (1, 3, 2), (2, 3, 1)]


def test_whole_numbers_in_front_may_be_labels_ids_or_values(tmp_path):
    path = save(tmp_path, wide_text(None, ids=(1, 2, 1)))
    assert "label = 1" in refusal(path).hint
    assert load(path, label=1).labels == ("1", "2", "1")
    assert load(path, label=False).steps == 5


def test_whole_numbers_at_the_end_may_be_labels(tmp_path):
    text = "".join(f"{row},{k % 2}\n" for k, row in enumerate(wide_text(None, ids=None).split()))
    assert "label = 5" in refusal(save(tmp_path, text)).hint


@pytest.mark.parametrize("name", ["Set_TRAIN.tsv", "Set_TEST.txt", "Set_TRAIN", "set.tsv"])
def test_the_ucr_layout(tmp_path, name):
    text = wide_text(None, ids=("1.0000000e+00", "-1", "1")).replace(",", "\t")
    text = text.replace("1.0000000e+00", "1") if name == "set.tsv" else text
    data = load(save(tmp_path, text, name))
    assert data.labels == ("1", "-1", "1")
    assert_values(data, VALUES)


def test_a_missing_ucr_label_does_not_turn_labels_into_values(tmp_path):
    data = load(save(tmp_path, wide_text(None, ids=("NaN", 1, 2)), "Set_TRAIN.csv"))
    assert_values(data, VALUES)
    assert data.labels is None and noted(data, "Labels are not used")


@pytest.mark.parametrize("text", [long_text(), wide_text()], ids=["long", "wide"])
@pytest.mark.parametrize(
    ("name", "cell", "first"),
    [
        ("comment", lambda k, row: "fine" if k % 2 else "see log", False),
        ("age", lambda k, row: ord(row[0]), False),
        ("fault", lambda k, row: int(row[0] == "b"), False),
        ("", lambda k, row: k, True),
        ("Unnamed: 0", lambda k, row: k, True),
    ],
)
def test_other_columns_never_become_values(tmp_path, text, name, cell, first):
    data = load(save(tmp_path, with_column(text, name, cell, first)))
    assert data.ids == IDS and noted(data, "Columns left out")
    assert_values(data, VALUES)


@pytest.mark.parametrize("text", [long_text(), wide_text()], ids=["long", "wide"])
def test_labels(tmp_path, text):
    path = save(tmp_path, with_column(text, "Class", lambda k, row: float(row[0] == "b")))
    assert load(path).labels == ("0", "1", "0")
    assert load(path, label=False).labels is None
    assert_values(load(path, label=False), VALUES)


def test_a_label_that_changes_within_a_trajectory(tmp_path):
    path = save(tmp_path, with_column(long_text(), "label", lambda k, row: "xy"[k == 5]))
    assert load(path).labels is None and noted(load(path), "changes within")
    error = refusal(path, label="label")
    assert error.line == 7 and "line 6" in error.message


def test_ids_in_two_columns(tmp_path):
    path = save(tmp_path, "subject,trial,t,x\na,1,1,1\na,1,2,2\na,2,1,3\na,2,2,4\nb,1,1,5\n")
    assert 'id = ["subject", "trial"]' in refusal(path).hint
    data = load(path, id=["subject", "trial"])
    assert data.ids == ("a/1", "a/2", "b/1")
    assert_values(data, [[1, 2], [3, 4], [5, NAN]])


def test_an_id_stated_once_covers_the_rows_below(tmp_path):
    data = load(save(tmp_path, "id,time,x\na,1,1\n,2,2\n,3,3\nb,1,4\n,2,5\n,3,6\n"))
    assert_values(data, [[1, 2, 3], [4, 5, 6]])


def test_rows_in_any_order(tmp_path):
    header, *rows = long_text().splitlines()
    shuffled = np.random.default_rng(0).permutation(rows)
    by_time = sorted(rows, key=lambda row: row[2])
    newest_first = sorted(rows, key=lambda row: (row[0], -int(row[2])))
    for order in (shuffled, by_time, newest_first):
        data = load(save(tmp_path, "\n".join([header, *order])))
        assert data.ids == IDS
        assert_values(data, VALUES)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "tme"}, 'did you mean "time"'),
        ({"id": 9}, "has 3 columns"),
        ({"id": "id", "channels": ["id"]}, "two roles"),
        ({"id": "id", "label": "id"}, "two roles"),
        ({"sheet": 1}, "does not apply"),
        ({"layout": "wide", "time": "time"}, "no column of times"),
        ({"time": False, "step": 2}, "needs a column of times"),
    ],
)
def test_options_that_do_not_fit(tmp_path, options, words):
    error = refusal(save(tmp_path, long_text()), **options)
    assert words in str(error) and error.option in options


def test_a_number_for_each_row_is_not_the_id(tmp_path):
    def numbered(header):
        return save(tmp_path, with_column(long_text(header=header), "id", lambda k, _: k, True))

    assert load(numbered("unit,time,x")).ids == IDS
    assert refusal(numbered("pump,time,x")).option == "id"


def test_steps_under_an_unknown_name_are_not_a_channel(tmp_path):
    data = load(save(tmp_path, "x,id,k\n0.5,a,1\n1.5,a,2\n2.5,b,1\n3.5,b,2\n"))
    assert_values(data, [[0.5, 1.5], [2.5, 3.5]])


def test_a_first_row_of_text_is_not_taken_for_units(tmp_path):
    assert refusal(save(tmp_path, "id,t1,t2\na,x,y\nb,1,2\nc,3,4\n")).line == 2
