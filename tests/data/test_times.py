import pytest

from ldsq.data import load, load_like
from ldsq.errors import DataError
from tests.data.support import NAN, VALUES, assert_values, long_text, noted, refusal, save

pytestmark = pytest.mark.usefixtures("either_splitter")


def steps_of(tmp_path, times, **options):
    """The step at which each of `times` lands."""
    text = "id,time,x\n" + "".join(f"a,{time},{k}\n" for k, time in enumerate(times))
    path = load(save(tmp_path, text), **options).values.ravel().tolist()
    return [path.index(k) + 1 for k in range(len(times))]


@pytest.mark.parametrize(
    "times",
    [
        "0|0.033|0.067|0.1",
        "-10|0|10|20",
        "1700000000.01|1700000001|1700000001.98|1700000003",
        "2024-02-28|2024-02-29|2024-03-01|2024-03-02",
        "20240228|20240229|20240301|20240302",
        "202311|202312|202401|202402",
        "2024/2/28|2024/2/29|2024/3/1|2024/3/2",
        "28/02/2024|29/02/2024|01/03/2024|02/03/2024",
        "2/28/24|2/29/24|3/1/24|3/2/24",
        "01.02.2024|02.02.2024|03.02.2024|04.02.2024",
        "01/02/2024|02/02/2024|03/02/2024|04/02/2024",
        "28 Feb 2024|29-Feb-24|1 March 2024|2 Mar 2024",
        "2024年2月28日|2024年2月29日|2024年3月1日|2024年3月2日",
        "2023-12-31|2024-01-31|2024-02-29|2024-03-31",
        "2023-11|2023-12|2024-01|2024-02",
        "Nov-23|Dec-23|Jan-24|Feb-24",
        "2023Q3|2023Q4|2024Q1|2024Q2",
        "2020-W52|2020-W53|2021-W01|2021-W02",
        "2024-03-31T00:00:00+01:00|2024-03-31T01:00:00+01:00|2024-03-31T03:00:00+02:00|"
        "2024-03-31T02:00:00Z",
        "2024-01-01 00:00:00.000|2024-01-01 00:00:00.250|2024-01-01 00:00:00.500|"
        "2024-01-01 00:00:00.750",
        "1/13/2024 11:00 PM|1/14/2024 12:00 AM|1/14/2024 1:00 AM|1/14/2024 2:00 AM",
        "9:58|9:59|10:00|10:01",
        "23:58:00|23:59:00|00:00:00|00:01:00",
        "11:00 AM|12:00 PM|1:00 PM|2:00 PM",
        "0 days 12:00:00|1 days 00:00:00|1 days 12:00:00|2 days 00:00:00",
        "day 8|day 9|day 10|day 11",
    ],
)
def test_even_times_in_any_notation(tmp_path, times):
    assert_values(load(save(tmp_path, long_text(times.split("|")))), VALUES)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        ([1, 2, 4, 5], [1, 2, 4, 5]),
        ([30, 10, 20, 50], [3, 1, 2, 5]),
        ([0, 2, 4, 5, 7], [1, 3, 5, 6, 8]),
        (["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"], [1, 2, 5, 6]),
        (["2024-01-01", "2024-02-01", "2024-03-01", "2024-06-01"], [1, 2, 3, 6]),
        (["2024-01-01", "2024-01-29", "2024-02-26", "2024-05-20"], [1, 2, 3, 6]),
    ],
)
def test_absent_rows_are_gaps(tmp_path, times, steps):
    assert steps_of(tmp_path, times) == steps


@pytest.mark.parametrize("times", [(0, 1, 2.5, 3.5), (0, 10, 20, 27), (1, 2, 3, 10**12)])
def test_uneven_times_are_asked_about(tmp_path, times):
    error = refusal(save(tmp_path, long_text(times)))
    assert error.option == "step" and error.line in (4, 5) and 'step = "row"' in error.hint
    assert steps_of(tmp_path, times, step="row") == [1, 2, 3, 4]


def test_a_stated_step_sets_the_grid(tmp_path):
    assert steps_of(tmp_path, (0, 1, 2.5, 3.5), step=0.5) == [1, 3, 6, 8]
    assert refusal(save(tmp_path, long_text()), step=2).option == "step"


def test_a_grid_too_large_to_hold_is_refused(tmp_path):
    assert (
        "over the limit" in refusal(save(tmp_path, long_text((1, 2, 3, 2 * 10**8))), step=1).message
    )


def test_day_or_month_first_is_asked_about_when_it_matters(tmp_path):
    times = ["01/01/2024", "02/01/2024", "03/01/2024", "01/02/2024"]
    error = refusal(save(tmp_path, long_text(times)))
    assert (error.option, error.line) == ("day_first", 3)
    assert steps_of(tmp_path, times, day_first=True, step="row") == [1, 2, 3, 4]
    assert steps_of(tmp_path, times, day_first=False, step="row") == [1, 3, 4, 2]


@pytest.mark.parametrize("bad", ["2024-02-30", "soon", "2024-01-03 25:00"])
def test_a_bad_date_is_located(tmp_path, bad):
    error = refusal(save(tmp_path, long_text(["2024-01-01", "2024-01-02", bad, "2024-01-04"])))
    assert (error.line, error.column) == (4, 2) and bad in error.message


@pytest.mark.parametrize(
    ("header", "times"),
    [
        (
            "id,date,time,x",
            ["2024-01-01,22:00", "2024-01-01,23:00", "2024-01-02,0:00", "2024-01-02,1:00"],
        ),
        ("id,year,month,x", ["2023,11", "2023,12", "2024,1", "2024,2"]),
    ],
)
def test_a_time_in_two_columns(tmp_path, header, times):
    assert_values(load(save(tmp_path, long_text(times, header))), VALUES)


def test_a_lacking_first_row_does_not_shift_its_trajectory(tmp_path):
    path = save(tmp_path, long_text().replace("a,1,0.5\n", ""))
    assert_values(load(path), [[NAN, *VALUES[0, 1:]], *VALUES[1:]])
    assert_values(load(path, align="first"), [[*VALUES[0, 1:], NAN], *VALUES[1:]])


def test_recordings_made_at_different_times_each_start_at_step_one(tmp_path):
    path = save(tmp_path, "id,time,x\na,1,1\na,2,2\nb,4,3\nb,5,4\n")
    assert_values(load(path), [[1, 2], [3, 4]])
    assert noted(load(path), "its own first time")
    assert_values(load(path, align="clock"), [[1, 2, NAN, NAN, NAN], [NAN, NAN, NAN, 3, 4]])


def test_another_sampling_rate_is_not_taken_for_the_same(tmp_path):
    fast = save(tmp_path, long_text(times=(0, 10, 20, 30)), "fast.csv")
    slow = save(tmp_path, long_text(times=(0, 20, 40, 60)), "slow.csv")
    fitted = load(fast, length=4).preprocessing
    with pytest.raises(DataError, match="20 apart, but 10 in the fitted data"):
        load_like(slow, fitted)
    with pytest.raises(DataError, match=r"20 apart, but 10 in .*fast\.csv"):
        load([fast, slow])
    assert load([fast, slow], step=10).lengths.tolist() == [4, 4, 4, 7, 7, 7]
    assert load_like(slow, fitted, step="row").digest == load_like(fast, fitted).digest
