import numpy as np
import pytest

from ldsq.data import load
from tests.data.support import assert_values, refusal, save


def test_a_large_file_is_split_by_pyarrow_and_keeps_its_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("ldsq.data.tables.delimited.read_delimited", pytest.fail)
    values = np.random.default_rng(0).normal(size=(150, 1000))
    rows = [f'"u{i}",{t},{x!r}' for i, row in enumerate(values.tolist()) for t, x in enumerate(row)]
    lines = ["Title", "id,time,value", *rows[:90_000], "", "# pause", *rows[90_000:], "", "The end"]
    assert_values(load(save(tmp_path, "\r\n".join(lines))), values)
    lines[140_000] += "x"
    assert refusal(save(tmp_path, "\r\n".join(lines))).line == 140_001
