from pathlib import Path

from ldsq.dsl.build import source_of
from ldsq.lsp.analysis import Analysis
from tests.language.support import BASE


def test_nothing_that_depends_on_the_data_is_a_fault_while_it_loads():
    text = BASE + "[v[c, t], 1] <= 1\nv[c, t][2] <= T * t\ndiag(v[c, t]) <= eye(m)\n"
    assert Analysis(source_of(text, "p"), Path(), lambda request: None).diagnostics() == []
