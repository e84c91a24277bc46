"""Tables as pandas, R, MATLAB, spreadsheets and loggers save them."""

import numpy as np
import pandas as pd
import pytest

from ldsq.data import load, load_like
from tests.data.support import IDS, VALUES, assert_values, long_text, noted, refusal, save

LONG = pd.DataFrame({"id": np.repeat(IDS, 4), "time": [1, 2, 3, 4] * 3, "value": VALUES.ravel()})
SERIES = np.random.default_rng(0).normal(size=(8, 10)).round(4)
CLASSES = ("1", "2") * 4


@pytest.mark.parametrize("name", ["Unnamed: 0", "index", "level_0", "X", "...1", "RECORD", "#"])
def test_an_earlier_index_is_not_a_channel(tmp_path, name):
    table = LONG.copy()
    table.insert(0, name, range(1, 13))
    assert_values(load(save(tmp_path, table.to_csv())), VALUES)


def test_the_index_of_shuffled_rows_is_not_a_channel(tmp_path):
    table = LONG.sample(frac=1, random_state=0).reset_index().reset_index()
    assert_values(load(save(tmp_path, table.to_csv(index=False))), VALUES)


@pytest.mark.parametrize(
    ("name", "values"),
    [("NO", np.arange(12) ** 2), ("X", np.arange(12) % 5), ("Id", np.arange(12) / 7)],
)
def test_a_measurement_may_be_named_like_an_index(tmp_path, name, values):
    table = LONG.rename(columns={"id": "run"}).assign(**{name: values})
    assert load(save(tmp_path, table.to_csv(index=False))).channels == ("value", name)


def test_the_index_does_not_stand_in_for_absent_values(tmp_path):
    assert "no column is left" in refusal(save(tmp_path, LONG[["id", "time"]].to_csv())).message


def test_a_second_clock_is_not_a_channel():
    assert_values(load(LONG.assign(elapsed_ms=40 * LONG.time)), VALUES)


def test_r_leaves_out_the_header_of_its_row_names(tmp_path, either_splitter):
    rows = [f'"{k + 1}"\t"{name}"\t{t}\t{value}' for k, name, t, value in LONG.itertuples()]
    text = "\n".join(['"id"\t"time"\t"value"', *rows])
    for delimiter in "\t ,":
        data = load(save(tmp_path, text.replace("\t", delimiter)))
        assert data.ids == IDS
        assert_values(data, VALUES)


@pytest.mark.parametrize(("pattern", "first"), [("V{}", 1), ("{}", 0)])
@pytest.mark.parametrize("place", [0, 10])
def test_labels_under_a_numbered_name_are_never_values(tmp_path, pattern, first, place):
    table = pd.DataFrame(np.insert(SERIES, place, np.array(CLASSES, float), axis=1))
    table.columns = [pattern.format(first + j) for j in range(11)]
    path, name = save(tmp_path, table.to_csv(index=False)), table.columns[place]
    assert f'`label = "{name}"`' in refusal(path).hint
    assert load(path, label=name).labels == CLASSES
    assert_values(load(path, label=name), SERIES)
    assert load(path, label=False).steps == 11


def test_ids_beside_labels_are_not_times_beside_ids(tmp_path):
    table = pd.DataFrame(SERIES, pd.MultiIndex.from_arrays([range(1, 9), CLASSES]))
    path = save(tmp_path, table.to_csv(header=False))
    assert "`id = 1`" in refusal(path).hint
    assert_values(load(path, id=1, label=2), SERIES)
    named = table.add_prefix("t").rename_axis(["Proband", "diagnosis"])
    assert_values(load(save(tmp_path, named.to_csv())), SERIES)


def test_a_matrix_that_starts_with_times(tmp_path):
    path = save(tmp_path, pd.DataFrame(SERIES.T, np.arange(10) / 10).to_csv(header=False))
    assert "`time = 1`" in refusal(path).hint
    assert_values(load(path, time=1), SERIES)
    assert load(path, time=False).values.shape == (10, 9, 1)


def test_a_campbell_logger(tmp_path):
    head = '"TOA5","st","CR1000"\n"TIMESTAMP","RECORD","A","B","C"\n"TS","RN","V","V","V"\n'
    rows = [
        f'"2024-01-01 00:0{t}:00",{50 + t},{a},{b},{c}\n' for t, (a, b, c) in enumerate(VALUES.T)
    ]
    data = load(save(tmp_path, head + '"","","Smp","Avg","Avg"\n' + "".join(rows), "log.dat"))
    assert data.ids == ("A", "B", "C")
    assert_values(data, VALUES)


def test_a_column_of_totals_is_not_a_step(tmp_path):
    table = pd.DataFrame(VALUES, pd.Index(IDS, name="City"), ["Jan", "Feb", "Mar", "Apr"])
    assert_values(load(save(tmp_path, table.assign(Total=table.sum(axis=1)).to_csv())), VALUES)


def test_trials_without_times_are_not_run_together():
    table = pd.DataFrame({"subject": 1, "trial": np.repeat([1, 2, 3], 4), "x": VALUES.ravel()})
    assert '`id = ["subject", "trial"]`' in refusal(table).hint
    assert_values(load(table, id=["subject", "trial"]), VALUES)
    assert load(table, id="subject").steps == 12


def test_a_label_under_another_name_in_each_file_is_not_a_channel(tmp_path):
    for i, values in enumerate(VALUES):
        table = pd.DataFrame({"time": range(4), "x": values, "fault": i % 2})
        path = save(tmp_path, table.to_csv(index=False), f"run{i}.csv")
    data = load(tmp_path)
    assert_values(data, VALUES)
    assert_values(load_like(path, data.preprocessing), VALUES[2:])
    assert load(tmp_path, channels=["x", "fault"]).width == 2


def test_changes_of_the_clock(tmp_path):
    def path(start, step, zone):
        times = pd.date_range(start, periods=4, freq=step, tz="Europe/Prague")
        return save(tmp_path, long_text(times if zone else times.tz_localize(None)))

    assert noted(load(path("2024-03-29", "D", zone=True)), "Steps are 1 day apart")
    assert noted(load(path("2024-03-31", "h", zone=False)), "no row count as gaps")
    autumn = path("2024-10-27", "h", zone=False)
    assert "`time = false`" in refusal(autumn).hint
    assert_values(load(autumn, time=False), VALUES)


def test_a_time_a_billion_steps_on(tmp_path):
    error = refusal(save(tmp_path, long_text((1, 2, 3, 10**9))), step=1)
    assert "more than 268,435,456 steps" in error.message and error.line == 5


def test_an_unnamed_index_is_not_called_column_0():
    frame = pd.DataFrame(VALUES.T, pd.date_range("2024", periods=4))
    assert noted(load(frame), "(the index)")


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Temps (s),x", "{t},{x}"),
        ("Sample,x", "{k},{x}"),
        ("Seconds,Packet,x", "{t},{k},{x}"),
        ("time,seconds_elapsed,x", "{k},{t},{x}"),
        ("X_Value,x,Comment", "{t},{x}"),
        ("Subject,7\nRate,100\n\nTime (s),x", "{t},{x}"),
    ],
)
def test_a_folder_of_recordings(tmp_path, head, row):
    for i, values in enumerate(SERIES):
        rows = [row.format(k=k, t=k / 100, x=x) for k, x in enumerate(values)]
        path = save(tmp_path, "\n".join([head, *rows]), f"run{i}.csv")
    data = load(tmp_path)
    assert_values(data, SERIES)
    assert_values(load_like(path, data.preprocessing), SERIES[-1:])


def test_numbered_samples_are_not_trajectories():
    table = pd.DataFrame({"Sample": range(1, 11), "a": SERIES[0], "b": SERIES[1]})
    assert "`layout" in refusal(table).hint
    assert_values(load(table, layout="columns"), SERIES[:2])
    assert_values(load(table.assign(Time=table.Sample / 10)), SERIES[:2])


@pytest.mark.parametrize("steps", [[1], [1, 2, 4]])
def test_a_label_under_another_name_may_have_gaps(steps):
    assert_values(load(LONG.assign(fault=(LONG.index // 4).where(LONG.time.isin(steps)))), VALUES)


def test_labels_before_steps_with_any_names():
    table = pd.DataFrame(SERIES[:, :4], columns=["spring", "summer", "autumn", "winter"])
    table.insert(0, "diagnosis", np.array(CLASSES, int))
    assert '`label = "diagnosis"`' in refusal(table.rename_axis("id")).hint


def test_a_ramp_is_kept_and_pointed_out():
    table = pd.DataFrame({"id": "a", "t": range(10), "u": np.arange(10) / 2, "y": SERIES[0]})
    data = load(table)
    assert data.channels == ("u", "y") and noted(data, 'as a clock does: "u"')
