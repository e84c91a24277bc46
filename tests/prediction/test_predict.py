import csv
import json
import re

import numpy as np
import pytest

import ldsq
from ldsq.cli import main
from tests.selection.support import (
    rotation,
    same_partition,
    simulated,
    template_problem,
    template_text,
)

SYSTEMS = [rotation(0.3), rotation(0.9)]
TEMPLATES = ["centroid", "trajectory", "likelihood"]


def sample(seed, steps=30, count=6):
    return simulated(SYSTEMS, count, steps, in_phase=True, process=0.02, noise=0.02, seed=seed)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The folder of a result for each template, whose training data is gone."""
    folders = {}
    for name in TEMPLATES:
        folder = folders[name] = tmp_path_factory.mktemp(name)
        np.save(folder / "train.npy", 100 + 5 * sample(0)[0])
        text = template_text(name).replace(
            "data X", 'data X = load("train.npy", normalize = "channel")'
        )
        (folder / "p.ldsq").write_text(text + "size(c) >= 3\nl[1] == l[2]\n")
        ldsq.load(folder / "p.ldsq", n=2).solve(restarts=2).save(folder)
        (folder / "train.npy").unlink()
    return folders


@pytest.mark.parametrize("name", TEMPLATES)
def test_new_trajectories_join_their_system_with_the_fitted_scaling(saved, name):
    result, (values, truth) = ldsq.Result.read(saved[name]), sample(1)
    values = 100 + 5 * values
    values[0, 3] = values[7, 20:] = np.nan
    prediction = result.predict(values)
    assert prediction.assignment.tolist() == result.assignment.tolist()
    assert same_partition(truth, prediction.assignment)
    alone = result.predict(values[7:8, :20])
    np.testing.assert_allclose(alone.costs[0], prediction.costs[7])


@pytest.mark.parametrize("name", TEMPLATES)
def test_costs_on_the_fitted_data_add_up_to_the_objective(name):
    values = sample(0)[0]
    result = template_problem(name, values, n=2).solve(restarts=1)
    prediction = result.predict(values)
    assert prediction.assignment.tolist() == result.assignment.tolist()
    if name == "likelihood":
        assert np.logaddexp.reduce(-prediction.costs, axis=1).sum() == pytest.approx(
            result.objective
        )
        np.testing.assert_allclose(
            prediction.probabilities, result.details["probabilities"], atol=1e-9
        )
    else:
        expected = result.terms[0][1] if name == "centroid" else result.objective
        assert prediction.costs.min(axis=1).sum() == pytest.approx(expected)
    np.testing.assert_allclose(result.forecast(3), result.forecast(3, values), atol=1e-9)


@pytest.mark.parametrize("name", ["trajectory", "likelihood"])
def test_a_forecast_continues_each_trajectory_from_its_own_end_in_its_own_units(saved, name):
    values = 100 + 5 * sample(2, steps=50)[0]
    ends = [20, 45] * 6
    later = ldsq.Result.read(saved[name]).forecast(
        5, [x[:end] for x, end in zip(values, ends, strict=True)]
    )
    truth = np.array([x[end : end + 5] for x, end in zip(values, ends, strict=True)])
    assert np.sqrt(np.mean((later - truth) ** 2)) < 0.35 * truth.std()


def test_a_centroid_forecast_follows_the_path_and_then_the_system():
    values = sample(0)[0]
    values[0, 28:] = np.nan
    result = template_problem("centroid", values, n=2).solve(restarts=1)
    G, F, phi, f = (
        result.variables[name][result.assignment[0] - 1] for name in ("G", "F", "phi", "f")
    )
    expected = [f[28], f[29], F.T @ G @ phi[-1], F.T @ G @ G @ phi[-1]]
    np.testing.assert_allclose(result.forecast(4)[0], expected)


def test_a_forecast_undoes_the_scaling_of_each_series(tmp_path):
    values = sample(0)[0]
    np.save(tmp_path / "x.npy", values)
    text = template_text("trajectory").replace(
        "data X", 'param file = ""\ndata X = load(file, normalize = "series")'
    )
    result = ldsq.parse(text, file=str(tmp_path / "x.npy"), n=2).solve(restarts=1)
    np.testing.assert_allclose(result.forecast(3, 7 + 10 * values), 7 + 10 * result.forecast(3))


def test_the_command_prints_scores_and_stores_text_safely(saved, tmp_path, capsys):
    values, truth = sample(3, count=2)
    rows = [("id", "time", "label", "value")] + [
        (f"=unit{i}", t, "ab"[truth[i]], 100 + 5 * x[t, 0])
        for i, x in enumerate(values)
        for t in range(30)
    ]
    with open(tmp_path / "new.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    words = ["predict", str(saved["likelihood"]), str(tmp_path / "new.csv")]
    assert main([*words, "--out", str(tmp_path / "out"), "--forecast", "2"]) == 0
    assert "ari 1.000" in capsys.readouterr().out
    with open(tmp_path / "out" / "predictions.csv") as file:
        stored = list(csv.DictReader(file))
    expected = ldsq.Result.read(saved["likelihood"]).assignment[4:8].tolist()
    assert [int(row["cluster"]) for row in stored] == expected and stored[0]["id"] == "'=unit0"
    assert len((tmp_path / "out" / "forecast.csv").read_text().splitlines()) == 1 + 4 * 2
    assert main([*words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["assignment"] == expected and printed["scores"]["f1"] == 1
    for target in (tmp_path / "new.csv", saved["likelihood"] / "result.json"):
        assert main([*words, "--out", str(target)]) == 2
        assert "would replace an input" in capsys.readouterr().err


def test_the_terminal_gets_three_decimals_and_only_a_sample_of_what_is_stored(
    saved, tmp_path, capsys
):
    np.save(tmp_path / "new.npy", 100 + 5 * sample(3, count=20)[0])
    words = ["predict", str(saved["likelihood"]), str(tmp_path / "new.npy"), "--forecast", "2"]
    assert main(words) == 0
    assigned, forecast, _ = capsys.readouterr().out.split("\n\n")
    assert len(assigned.splitlines()) == 1 + 40 and len(forecast.splitlines()) == 1 + 80
    assert all(re.search(r"( +[01]\.\d{3}){2}$", line) for line in assigned.splitlines()[1:])
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) < 20 and "and 28 more" in printed
    assert "20 in cluster 1, 20 in cluster 2" in printed


@pytest.mark.parametrize(
    ("shape", "flags", "message"),
    [
        ((2, 30, 3), [], "3 channels"),
        ((2, 31, 1), [], "--length"),
        ((2, 30, 1), ["--forecast", "0"], "whole number from 1"),
    ],
)
def test_unsuitable_data_is_refused(saved, tmp_path, capsys, shape, flags, message):
    np.save(tmp_path / "new.npy", np.ones(shape))
    assert main(["predict", str(saved["centroid"]), str(tmp_path / "new.npy"), *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_result_without_a_solution_is_refused():
    result = template_problem("centroid", sample(0)[0], "size(c) >= 7").solve()
    with pytest.raises(ldsq.LdsqError, match="no fitted clusters"):
        result.predict(sample(1)[0])


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored["variables"].update(G=[[[1]]]),
        lambda stored: stored.pop("weights"),
        lambda stored: stored["data"]["preprocessing"].pop("channels"),
    ],
)
def test_an_edited_result_is_refused(saved, tmp_path, damage):
    stored = json.loads((saved["likelihood"] / "result.json").read_text())
    damage(stored)
    (tmp_path / "result.json").write_text(json.dumps(stored))
    with pytest.raises(ldsq.LdsqError):
        ldsq.Result.read(tmp_path).predict(sample(1)[0])


def test_a_likelihood_with_a_mean_path_forecasts_only_within_that_path():
    text = template_text("likelihood").replace("offset[c]", "offset[c, t]")
    values = sample(0)[0]
    result = ldsq.parse(text.replace("offset[l[i]]", "offset[l[i], t]"), X=values, n=1).solve(
        restarts=1
    )
    np.testing.assert_allclose(result.forecast(3, values[:, :20]), values[:, 20:23], atol=0.25)
    assert len(result.predict(values[:, :1]).assignment) == len(values)
    with pytest.raises(ldsq.LdsqError, match="ends at step 30"):
        result.forecast(1)
