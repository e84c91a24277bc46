import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import ldsq
import ldsq.data
from ldsq.cli import main
from ldsq.report.page import html
from ldsq.runtime.referee import referee
from ldsq.runtime.solution import Solution
from tests.studies.support import FROM_FILE, MODEL, SIMULATED, decays, write, write_table

pytestmark = pytest.mark.filterwarnings("error")

LIKELIHOOD = """data X
clusters K = 2
dimension n = 1
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
covariance Q[c] : n
covariance R[c] : m
state phi[i, t] : n
phi[i, 1] ~ normal(0, 1)
phi[i, t] ~ normal(G[l[i]] * phi[i, t-1], Q[l[i]])
X[i, t] ~ normal(F[l[i]]' * phi[i, t], R[l[i]])
maximize likelihood
solve em(restarts = 1, iterations = 20)
"""
OWN_STATES = """data X
clusters K = 2
dimension n = 1
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[i, t] : n
norm(F[c]) <= 1
minimize sum(i, t: sumsq(X[i, t] - F[l[i]]' * phi[i, t]))
    + sum(i, t: sumsq(phi[i, t] - G[l[i]] * phi[i, t-1]))
solve em(restarts = 1)
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.headings, self.text = [], [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.tags[-1:] in (["h2"], ["h3"]) and data.strip():
            self.headings.append(data)


@pytest.fixture
def saved(tmp_path):
    write_table(tmp_path / "data.csv", decays(), labels=["slow", "quick"] * 4)
    ldsq.load(write(tmp_path, "p.ldsq", FROM_FILE)).solve().save(tmp_path / "out")
    return tmp_path / "out"


def reported(path):
    assert main(["report", str(path)]) == 0
    return Page((path / "report.html").read_text(encoding="utf-8"))


def test_a_saved_result_gives_a_whole_page_that_needs_nothing_else(saved):
    page = reported(saved)
    assert page.headings == [
        *("Trajectories", "Systems", "Residuals", "Membership", "Confusion matrix"),
        *("Doubtful members", "Search", "EM", "Problem", "Run"),
    ]
    assert page.tags.count("img") == 4
    assert "math" in page.tags and "script" not in page.tags
    assert all(address.startswith("data:") for address in page.addresses)
    assert not re.search(r"url\(|@import", page.text)
    assert f"{ldsq.Result.read(saved).objective:.6g}" in page.text


@pytest.mark.parametrize("fate", ["moved", "changed"])
def test_without_its_data_the_page_gives_the_rest_and_says_so(saved, capsys, fate):
    data = saved.parent / "data.csv"
    data.unlink() if fate == "moved" else write_table(data, decays(seed=5))
    page = reported(saved)
    assert page.headings == ["Trajectories", "Systems", "Search", "EM", "Problem", "Run"]
    assert "math" in page.tags
    assert "left out" in page.text and "left out" in capsys.readouterr().err


def test_changed_labels_and_damaged_details_are_left_out(saved):
    write_table(saved.parent / "data.csv", decays(), labels=["slow"] * 4 + ["quick"] * 4)
    stored = json.loads((saved / "result.json").read_text())
    damage = {"em_traces": [["x"]], "gap_trace": [1], "selection": {"a": 1}, "probabilities": [[1]]}
    (saved / "result.json").write_text(json.dumps(stored | damage))
    page = reported(saved)
    assert not {"Confusion matrix", "Search"} & set(page.headings)
    assert page.text.count("left out") == 5


def test_a_users_text_stays_text(tmp_path):
    hostile = ["<script>alert(1)</script>", "$\\frac{$ 心\x1b[2J"]
    values = decays(count=4, channels=2)
    values[2] = (values[2] + values[3]) / 2
    data = ldsq.data.load(values, labels=hostile * 2, ids=[f"{k}{hostile[0]}" for k in range(4)])
    data = replace(data, channels=tuple(hostile))
    text = html(ldsq.parse(f"# </pre>{hostile[0]}\ndata X{MODEL}", X=data).solve())
    page = Page(text)
    assert "script" not in page.tags and "\x1b" not in text
    assert f"2{hostile[0]}" in page.text


@pytest.mark.parametrize(
    ("status", "bound", "says"),
    [("bound", 1.5, "1.5"), ("infeasible", None, "the reason"), ("failed", None, "the reason")],
)
def test_a_result_without_a_solution_has_a_page(status, bound, says):
    solution = Solution(status, "scs", "a route", bound=bound, message="the reason")
    page = Page(html(referee(ldsq.parse(SIMULATED), solution, method="npa", seconds=1.0)))
    assert page.headings == ["Problem", "Run"]
    assert says in page.text


def ragged(channels):
    values = decays(count=6, steps=9, channels=channels)
    values[0, 1::2], values[1, :, 0] = np.nan, np.nan if channels > 1 else 1
    return [series[: 9 - i] for i, series in enumerate(values)]


@pytest.mark.parametrize(
    ("text", "overrides", "options", "shown"),
    [
        ("data X" + MODEL, {"X": ragged(12)}, {}, "Residuals"),
        ("data X" + MODEL, {"X": np.zeros((3, 2, 1)), "K": 1}, {}, "Residuals"),
        ("data X" + MODEL, {"X": decays(count=52), "K": 26}, {"restarts": 1}, "Residuals"),
        ("data X" + MODEL, {"X": decays(), "n": "free"}, {"restarts": 1}, "Systems"),
        ("data X" + MODEL, {"X": decays(), "K": "<=2"}, {"certify": True}, "Choice Gap"),
        (OWN_STATES, {"X": ragged(2)}, {}, "Spectra Residuals Membership"),
        (LIKELIHOOD, {"X": ragged(2)}, {}, "Spectra Residuals Membership"),
    ],
    ids=["12 channels", "constant", "26 clusters", "free", "chosen", "own states", "likelihood"],
)
def test_every_kind_of_result_has_a_page(text, overrides, options, shown):
    page = Page(html(ldsq.parse(text, **overrides).solve(**options)))
    assert set(shown.split()) <= set(page.headings)
    assert not re.search(r"\bnan\b|left out", page.text)


def test_a_notebook_gets_styles_that_stay_inside_the_report():
    for shown in (ldsq.parse(SIMULATED).solve(), ldsq.sweep(ldsq.parse(SIMULATED))):
        fragment = shown._repr_html_()
        assert "<html" not in fragment and "<img" in fragment
        styles = re.sub(r"/\*.*?\*/|@media print {", "", fragment.split("</style>")[0])
        selectors = re.findall(r"([^{}]+){", styles.split("<style>")[1])
        assert all(one.strip().startswith(".ldsq") for some in selectors for one in some.split(","))


def test_faults_of_the_command_are_named(saved, capsys):
    before = (saved / "result.json").read_text()
    for words, message in [
        ([saved.parent], "holds neither"),
        ([saved / "nothing.json"], "no such file"),
        ([saved.parent / "data.csv"], "not a result"),
        ([saved, "-o", saved / "result.json"], "would replace an input"),
        ([saved, "-o", saved.parent / "p.ldsq"], "does not end in .html"),
    ]:
        assert main(["report", *map(str, words)]) == 2
        assert message in capsys.readouterr().err
    assert (saved / "result.json").read_text() == before
