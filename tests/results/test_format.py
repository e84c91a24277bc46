"""format_1/ was written by the first release. It is never rewritten, and must always open whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import ldsq
from ldsq.cli import main
from ldsq.dsl.evaluator import evaluate
from tests.language.support import BASE, edited

FORMAT_1 = Path(__file__).with_name("format_1")
DAMAGE = [None, "x", -1, 1.5, True, [], [None], [[]], {}, {"x": []}]
ABSENT = object()


def stored():
    return json.loads((FORMAT_1 / "result.json").read_text())


def written(folder, content):
    (folder / "result.json").write_text(json.dumps(content))
    return folder


def test_format_1_opens_whole():
    result, content = ldsq.Result.read(FORMAT_1), stored()
    again = result.to_dict()
    for before, after in zip(content["systems"], again["systems"], strict=True):
        assert np.array(after.pop("poles")) == pytest.approx(np.array(before.pop("poles")))
    assert {key: again[key] for key in content} == content
    assert result.assignment.tolist() in ([1, 1, 1, 2, 2, 2], [2, 2, 2, 1, 1, 1])
    assert "proven best" in result.summary()


def test_format_1_still_means_the_same():
    result = ldsq.Result.read(FORMAT_1)
    problem = ldsq.parse(result.origin.source.text, **result.origin.overrides)
    evaluation = evaluate(problem, result.variables, result.assignment - 1)
    assert evaluation.objective == pytest.approx(result.objective)
    assert result.predict(problem.data).assignment.tolist() == result.assignment.tolist()


def test_a_newer_format_is_refused_by_name(tmp_path, capsys):
    written(tmp_path, {"format": 2})
    with pytest.raises(ldsq.DataError, match=r"has format 2, and ldsq .* reads format 1"):
        ldsq.Result.read(tmp_path)
    assert main(["report", str(tmp_path)]) == 2
    assert "upgrade ldsq" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        (BASE, {}),
        (BASE + "size(c) >= 5", {}),
        (BASE, {"X": np.array([[1, 2, 3, np.nan], [1, 2, 4, 5], [3, 1, 2, 1]]), "slow": np.eye(2)}),
        (edited("restarts = 3", "time_limit = 1e-9"), {}),
    ],
    ids=["local", "infeasible", "data from Python", "limit"],
)
def test_saving_what_was_read_changes_no_byte(text, overrides, tmp_path):
    ldsq.parse(text, **overrides).solve().save(tmp_path / "a")
    ldsq.Result.read(tmp_path / "a").save(tmp_path / "b")
    for name in ("result.json", "assignments.csv"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_large_data_in_nested_lists_is_not_stored():
    rows = np.random.default_rng(0).normal(size=(1000, 11)).tolist()
    assert ldsq.parse(BASE, X=rows).solve().to_dict()["problem"]["in_memory"] == ["X"]


def places(value, path=()):
    """The way to every key, and to the first item of every list."""
    keys = value if isinstance(value, dict) else [0] if isinstance(value, list) and value else []
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


def damaged(path, damage):
    content = parent = stored()
    for key in path[:-1]:
        parent = parent[key]
    if damage is ABSENT:
        del parent[path[-1]]
    else:
        parent[path[-1]] = damage
    return content


def test_a_damaged_result_is_refused_or_usable(tmp_path):
    refused = 0
    for path in places(stored()):
        for damage in (*DAMAGE, ABSENT):
            try:
                result = ldsq.Result.read(written(tmp_path, damaged(path, damage)))
            except ldsq.DataError:
                refused += 1
                continue
            assert result.summary(), (path, damage)
            assert json.dumps(result.to_dict(), allow_nan=False)
    assert refused > 500


@pytest.mark.parametrize(
    ("path", "damage"),
    [
        (("variables", "G"), ABSENT),
        (("variables", "phi"), 1),
        (("data", "preprocessing", "channels"), None),
    ],
)
def test_damage_is_found_before_a_forecast(path, damage, tmp_path):
    with pytest.raises(ldsq.LdsqError, match="damaged"):
        ldsq.Result.read(written(tmp_path, damaged(path, damage))).forecast(2)


@pytest.mark.parametrize("name", ["result.json", "assignments.csv", "report.html"])
def test_no_output_replaces_the_problem(name, tmp_path, capsys):
    (tmp_path / name).write_text(BASE)
    (tmp_path / "p.ldsq").hardlink_to(tmp_path / name)
    assert main(["solve", str(tmp_path / "p.ldsq"), "--out", str(tmp_path)]) == 2
    assert "is an input" in capsys.readouterr().err
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == [BASE, BASE]
