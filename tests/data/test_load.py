"""Arrays, several files, the options that select, and treating new data alike."""

import json
import subprocess
import sys

import numpy as np
import pytest

from ldsq.data import fetch, load, load_like
from ldsq.errors import DataError
from tests.data.support import (
    NAN,
    VALUES,
    assert_values,
    long_text,
    refusal,
    save,
    wide_text,
)

ARRAY = np.random.default_rng(0).normal(3, 2, (12, 20, 2))
LABELS = [1, 2, 3] * 4


@pytest.mark.parametrize("array", [ARRAY, ARRAY[:, :, 0].copy()])
def test_an_array_is_neither_copied_nor_changed(array):
    before = array.copy()
    assert np.shares_memory(load(array).values, array)
    load(array, normalize="channel", missing=array.flat[0])
    load(array, normalize="series")
    np.testing.assert_array_equal(array, before)


@pytest.mark.parametrize(
    "source",
    [
        [[1, 2, 3], [4]],
        [np.array([[1], [2], [3]]), np.array([[4]])],
        [[1, 2, 3, None], [4, None, None, None]],
        np.array([np.array([1, 2, 3]), np.array([4])], dtype=object),
        np.ma.masked_equal([[1, 2, 3], [4, 0, 0]], 0),
    ],
)
def test_unequal_lengths(source):
    data = load(source)
    assert_values(data, [[1, 2, 3], [4, NAN, NAN]])
    assert data.lengths.tolist() == [3, 1]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (np.zeros((2, 3, 4, 5)), "shape = [-1, 4, 5]"),
        (np.zeros((0, 4)), "no values"),
        ([], "no values"),
        (np.float64(3), "single number"),
        (None, "not NoneType"),
        ({"a": [1, 2]}, "not dict"),
        ([[1, 2], [NAN, NAN]], '"2" has no values'),
        ([[1, 2], [3, np.inf]], '"2" has the value inf at step 2'),
        ([[1j, 2]], "complex"),
        ([["1", "2"]], "text"),
        ([np.ones((3, 2)), np.ones((4, 3))], "trajectory 2 has 3 channels"),
    ],
)
def test_bad_arrays(source, words):
    assert words in str(refusal(source))


def test_shape_labels_and_ids():
    data = load(ARRAY.reshape(12, 40), shape=[-1, 20, 2], labels=np.array(LABELS), ids=range(5, 17))
    assert_values(data, ARRAY)
    assert data.labels[:3] == ("1", "2", "3") and data.ids[0] == "5"


@pytest.mark.parametrize("labels", [LABELS, [*map(float, LABELS)], [f"0{k}" for k in LABELS]])
@pytest.mark.parametrize("classes", [[3, 1], ["1", "3"], [1.0, 3.0]])
def test_classes_match_in_any_spelling_and_keep_the_order(labels, classes):
    data = load(ARRAY, labels=labels, classes=classes, per_class=2, start=3, length=5)
    assert data.ids == ("1", "3", "4", "6") and not data.drawn
    assert_values(data, ARRAY[[0, 2, 3, 5], 2:7])


def drawn(tmp_path, run_seed, cache=None, **options):
    options = {"labels": LABELS, "per_class": 2, "pick": "random", "start": "random", **options}
    return fetch(
        "load", [ARRAY], {"length": 5, **options}, folder=tmp_path, seed=run_seed, cache=cache
    )


def test_draws_follow_the_seed_of_the_run_unless_pinned(tmp_path):
    first = drawn(tmp_path, 1)
    assert first.drawn and first.digest == drawn(tmp_path, 1).digest != drawn(tmp_path, 2).digest
    pinned = drawn(tmp_path, 2, seed=1)
    assert not pinned.drawn and pinned.digest == first.digest
    assert drawn(tmp_path, 1, length=9).ids == first.ids


def test_one_random_window_serves_all_and_can_fall_anywhere(tmp_path):
    starts = set()
    for seed in range(30):
        data = drawn(tmp_path, seed, length=18)
        start, rows = data.preprocessing["start"], [int(name) - 1 for name in data.ids]
        assert rows == sorted(rows) and sorted(data.labels) == list("112233")
        assert_values(data, ARRAY[rows, start - 1 : start + 17])
        starts.add(start)
    assert starts == {1, 2, 3}


def test_a_cache_spares_the_second_reading(tmp_path):
    path, cache = save(tmp_path, long_text()), {}
    fetch("load", [path.name], {"length": 2}, folder=tmp_path, seed=0, cache=cache)
    path.unlink()
    assert_values(fetch("load", [path.name], {}, folder=tmp_path, seed=1, cache=cache), VALUES)


@pytest.mark.parametrize(("how", "axes"), [("series", 1), ("channel", (0, 1))])
def test_normalizing_ignores_gaps(how, axes):
    array = np.where(np.arange(ARRAY.size).reshape(ARRAY.shape) % 7 == 3, NAN, ARRAY)
    mean, deviation = (f(array, axes, keepdims=True) for f in (np.nanmean, np.nanstd))
    np.testing.assert_allclose(load(array, normalize=how).values, (array - mean) / deviation)


def test_a_constant_series_normalizes_to_zero():
    assert np.abs(load([[0.1] * 7, [0.0] * 7], normalize="series").values).max() < 1e-15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"classes": [4]}, "the classes are 1 (4), 2 (4), 3 (4)"),
        ({"classes": []}, "must be a list"),
        ({"per_class": 5}, "has only 4"),
        ({"per_class": 0}, "from 1"),
        ({"per_class": True}, "from 1"),
        ({"pick": "random"}, "needs `per_class`"),
        ({"start": "random"}, "needs `length`"),
        ({"start": 21}, "ends at step 20"),
        ({"length": 21}, "at most 20"),
        ({"length": 2.5}, "whole number"),
        ({"normalize": "zscore"}, '"series"'),
        ({"channels": [3]}, "no channel 3"),
        ({"channels": [1, 1]}, "twice"),
        ({"lenght": 3}, 'did you mean "length"'),
        ({"layout": "wide"}, "does not apply to an array"),
        ({"shape": [7, -1]}, "cannot take the shape"),
        ({"ids": [1] * 12}, "12 times"),
        ({"labels": [1, 2]}, "2 entries for 12"),
    ],
)
def test_bad_options_are_named(options, words):
    error = refusal(ARRAY, **{"labels": LABELS, **options})
    assert words in str(error) and error.option in options


def test_a_window_that_misses_a_short_trajectory():
    assert '"2" has no values in steps 2 to 3' in refusal([[1, 2, 3], [4]], start=2).message


def recordings(folder):
    for k, row in zip((10, 2, 1), VALUES, strict=True):
        rows = [f"{t},{x},{-x}" if k > 1 else f"{t},{-x},{x}" for t, x in enumerate(row)]
        save(folder, "\n".join(["time,x,y" if k > 1 else "Time,Y,X", *rows]), f"runs/run{k}.csv")
    save(folder, "About the runs", "runs/README.txt")
    save(folder, "", "runs/.hidden.csv")


@pytest.mark.parametrize("source", ["runs", "runs/*.csv", "**/run*.csv", "runs\\run*.csv"])
def test_a_file_for_each_trajectory(tmp_path, source):
    recordings(tmp_path)
    data = fetch("load", [source], {}, folder=tmp_path, seed=0)
    assert data.ids == ("run1", "run2", "run10") and len(data.files) == 3
    assert_values(data, np.stack([-VALUES, VALUES], axis=2)[::-1])


def test_joined_files_keep_their_ids_apart(tmp_path):
    paths = [save(tmp_path, long_text(), "x.csv"), save(tmp_path, wide_text(), "y.csv")]
    assert load(paths).ids[2:4] == ("x/c", "y/a")
    paths = [save(tmp_path, wide_text(None, (1, 2, 1)), f"S_{p}.csv") for p in ("TRAIN", "TEST")]
    assert load(paths).ids == tuple("123456") and load(paths).labels == tuple("121121")


def test_faults_in_paths(tmp_path):
    path = save(tmp_path, long_text())
    assert "data.csv?" in refusal(tmp_path / "date.csv").hint
    assert "no file matches" in refusal(tmp_path / "*.ts").message
    assert "listed twice" in refusal([path, path]).message
    other = save(tmp_path, "id,time,p,q\na,1,2,3\n", "other.tsv")
    assert refusal([path, other]).path == str(other)
    assert "several formats" in refusal(tmp_path).message


def test_new_data_gets_the_same_window_channels_and_scaling():
    options = {"labels": LABELS, "classes": [1], "channels": [2], "normalize": "channel"}
    fitted = load(ARRAY, start="random", length=5, **options)
    new = load_like(ARRAY, json.loads(json.dumps(fitted.preprocessing)))
    assert new.count == 12 and new.labels is None
    assert_values(fitted, new.values[::3])
    assert load_like(new, fitted.preprocessing) is new


def test_new_data_may_differ_in_form(tmp_path):
    text = "who,n,kind,x,y\na,1,p,1,5\na,2,p,2,6\nb,1,q,3,7\nb,2,q,4,8\n"
    fitted = load(save(tmp_path, text), id="who", time="n", label="kind", length=2).preprocessing
    for source in (
        save(tmp_path, "n,y,who,x,z\n1,5,c,1,0\n2,6,c,2,1\n3,7,c,3,2\n", "unlabelled.csv"),
        save(tmp_path, "time,y,x\n1,5,1\n2,6,2\n", "one.csv"),
        save(tmp_path, "id,x1,x2,y1,y2\nc,1,2,5,6\n", "wide.csv"),
        np.array([[[1, 5], [2, 6]]]),
    ):
        assert_values(load_like(source, fitted), [[[1, 5], [2, 6]]])
    for source in (VALUES, save(tmp_path, text.replace("x,y", "u,v"))):
        with pytest.raises(DataError, match=r"fitted data had 2 \(x, y\)"):
            load_like(source, fitted)


def test_one_new_recording_after_a_folder_of_them(tmp_path):
    for k in range(2):
        np.savetxt(tmp_path / f"{k}.txt", ARRAY[k])
    assert_values(load_like(tmp_path / "1.txt", load(tmp_path).preprocessing), ARRAY[1:2])


def test_small_files_need_no_heavy_library(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    save(tmp_path, long_text([f"2024-01-0{day}" for day in range(1, 5)]))
    save(tmp_path, "@data\n1,2", "a.ts")
    save(tmp_path, "@relation r\n@attribute a real\n@data\n1", "a.arff")
    script = (
        "import sys; from ldsq.data import load; load(['a.npy', 'data.csv', 'a.ts', 'a.arff']);"
        "print(*{'pandas', 'pyarrow', 'scipy', 'openpyxl', 'numpy.random'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert not output.strip()


def test_a_label_column_known_by_number_may_be_absent_later(tmp_path):
    fitted = load(save(tmp_path, wide_text(None, ids=(1, 2, 1))), label=1).preprocessing
    assert_values(load_like(save(tmp_path, wide_text(None, ids=None)), fitted), VALUES)
