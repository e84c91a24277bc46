"""Data frames, Parquet and workbooks."""

from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from ldsq.data import load
from tests.data.support import IDS, NAN, VALUES, assert_values, noted, refusal, save

DAYS = pd.date_range("2024-03-29", periods=4, tz="Europe/Prague")
LONG = pd.DataFrame({"id": np.repeat(IDS, 4), "time": [1, 2, 3, 4] * 3, "x": VALUES.ravel()})
FRAMES = {
    "long": LONG,
    "dates": LONG.assign(time=list(DAYS) * 3),
    "durations": LONG.assign(time=pd.to_timedelta(LONG.time, unit="h")),
    "periods": LONG.assign(time=list(pd.period_range("2023-11", periods=4, freq="M")) * 3),
    "categories": LONG.astype({"id": "category", "x": "Float64"}),
    "text": LONG.astype(str),
    "shuffled": LONG.sample(frac=1, random_state=0),
    "index": LONG.set_index(["id", "time"]),
    "unnamed index": LONG.set_index(["id", "time"]).rename_axis([None, None]),
    "wide": pd.DataFrame(VALUES, index=IDS),
    "pivot": LONG.pivot(index="id", columns="time", values="x"),
    "columns": LONG.pivot(index="time", columns="id", values="x"),
    "columns by date": pd.DataFrame(VALUES.T, index=DAYS, columns=IDS),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_and_their_parquet_files(tmp_path, kind):
    frame = FRAMES[kind]
    before = frame.copy()
    frame.to_parquet(tmp_path / "a.parquet")
    for data in (load(frame), load(tmp_path / "a.parquet")):
        assert data.ids == IDS and data.values.flags.writeable
        assert_values(data, VALUES)
    pd.testing.assert_frame_equal(frame, before)


def test_other_frame_like_sources():
    assert_values(load(pd.DataFrame(VALUES)), VALUES)
    assert_values(load(pa.Table.from_pandas(LONG)), VALUES)
    assert_values(load(LONG.set_index(["id", "time"]).x), VALUES)
    assert_values(load([pd.DataFrame({"x": row}) for row in VALUES]), VALUES)
    assert_values(load([pd.Series(row) for row in VALUES]), VALUES)


def test_faults_in_a_frame_name_the_row():
    assert 'row 3: "inf"' in refusal(LONG.replace(2.0, np.inf).assign(time=LONG.time)).message
    assert "row 1 and row 13" in refusal(pd.concat([LONG, LONG[:1]])).message
    assert "empty" in refusal(LONG[:0]).message


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx", "a.npz"])
def test_a_damaged_file(tmp_path, name):
    assert "cannot read the file as" in refusal(save(tmp_path, "nonsense", name)).message


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


ROWS = [list(LONG.columns), *LONG.values.tolist()]


@pytest.mark.parametrize("kind", ["long", "index", "wide", "pivot", "columns"])
def test_workbooks_as_pandas_writes_them(tmp_path, kind):
    FRAMES[kind].to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    data = load(tmp_path / "a.xlsx")
    assert data.ids == IDS
    assert_values(data, VALUES)


def test_choosing_a_sheet(tmp_path):
    assert noted(load(workbook(tmp_path, About=[["Survey", 2024]], Data=ROWS)), '"Data"')
    path = workbook(tmp_path, First=ROWS, Second=ROWS[:9])
    assert refusal(path).option == refusal(path, sheet="Third").option == "sheet"
    assert load(path, sheet="second").count == load(path, sheet=2).count == 2


@pytest.mark.parametrize(
    "times", [[datetime(2024, 1, 1, 23), datetime(2024, 1, 2)], [time(9, 59), time(10)]]
)
def test_cells_of_mixed_kinds(tmp_path, times):
    rows = [["id", "time", "x"], [7, times[0], 1.234], [7, times[1], "0,5"]]
    path = workbook(tmp_path, Data=rows)
    book = openpyxl.load_workbook(path)
    book.active["A2"].number_format = book.active["A3"].number_format = "000"
    book.save(path)
    assert load(path).ids == ("007",)
    assert_values(load(path), [[1.234, 0.5]])


def test_a_formula_without_a_value_is_not_a_gap(tmp_path):
    header = ["id", "t1", "t2", "t3"]
    assert_values(load(workbook(tmp_path, Data=[header, ["a", 1, None, 3]])), [[1, NAN, 3]])
    assert "formula in C2" in refusal(workbook(tmp_path, Data=[header, ["a", 1, "=B2", 3]])).message
