import json

import pytest

from ldsq.cli import main


def test_json_is_alone_on_standard_output(simulated, capsys):
    words = ["-D", "n=1", "-D", "n=2", "--restarts", "1,3", "-O", "iterations=5", "--json"]
    assert main(["sweep", str(simulated), *words]) == 0
    printed = capsys.readouterr()
    rows = json.loads(printed.out)
    assert [(row["n"], row["restarts"]) for row in rows] == [(1, 1), (1, 3), (2, 1), (2, 3)]
    assert "1 of 4 runs" in printed.err


def test_the_table_has_means_and_intervals(from_file, capsys):
    assert main(["sweep", str(from_file), "--trials", "2", "--baselines", "kmeans"]) == 0
    heading, ours, theirs, *_ = capsys.readouterr().out.splitlines()
    assert heading.split() == ["method", "solved", "f1", "ari", "objective", "seconds"]
    assert ours.split()[:5] == ["em", "2/2", "1.000", "±", "0.000"]
    assert theirs.startswith("kmeans")


def test_nothing_solved_is_exit_status_3(simulated, capsys):
    simulated.write_text(simulated.read_text() + "size(c) >= 9\n")
    assert main(["sweep", str(simulated), "--trials", "2"]) == 3
    assert "2 runs: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-D", "n=1,,2"], "a value is missing"),
        (["-D", "n"], "name=value"),
        (["-O", "seed=1,2"], "give it as --seed"),
        (["-O", "restart=2"], "did you mean `restarts`"),
        (["--time-limit", "soon"], "`time_limit` must be"),
        (["--method", "em,"], "unknown method"),
        (["missing.ldsq"], "no such file"),
    ],
)
def test_faults_are_named(simulated, capsys, words, message):
    assert main(["sweep", str(simulated), *words]) == 2
    assert message in capsys.readouterr().err
