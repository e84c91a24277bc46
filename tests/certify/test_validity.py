"""No bound, at any step of any search, is above the optimum found by enumeration."""

import itertools

import pytest

from ldsq.runtime.certify.anchors import anchored_bounds
from ldsq.runtime.certify.enumeration import Enumeration
from ldsq.runtime.certify.pairs import branch_and_cut
from ldsq.runtime.certify.search import quick_bound
from ldsq.runtime.monitor import Monitor
from tests.certify.reference import enumerated_optimum
from tests.certify.support import ledger_without_refits, random_case


def is_exact(case):
    """Whether the bound on a cluster's dynamics is their optimum."""
    plain = case.values.shape[2] == 1 and case.problem().data.complete
    return case.dimension == "free" or (plain and (case.dimension, case.state) in ((2, 0), (1, 0)))


@pytest.mark.parametrize("seed", range(200))
def test_the_bound_never_exceeds_the_enumerated_optimum(seed):
    case, _ = random_case(seed)
    problem, optimum = case.problem(), enumerated_optimum(case)
    result = problem.solve(certify=True, restarts=1, init="random", iterations=1)
    assert max(bound for _, _, bound in result.details["gap_trace"]) <= optimum * (1 + 1e-9)
    assert case.allows(result.assignment - 1)
    assert result.max_violation <= 1e-6
    if is_exact(case):
        assert result.status == "optimal"
        assert result.objective <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(200, 240))
def test_each_search_is_valid_alone_beside_a_poor_incumbent(seed):
    case, labels = random_case(seed)
    optimum = enumerated_optimum(case) * (1 + 1e-9)
    assert quick_bound(case.problem(), Monitor()) <= optimum
    searches = [
        lambda ledger: branch_and_cut(ledger.costs.kmeans_with_dual(labels), ledger),
        lambda ledger: Enumeration(ledger).search(),
        *([anchored_bounds] if case.problem().data.complete else []),
    ]
    for search in searches if 1 < case.clusters < len(labels) else ():
        ledger = ledger_without_refits(case, labels, 2 * optimum)
        ledger.settle(labels)
        for bound in itertools.islice(search(ledger), 60):
            ledger.raise_unsettled(bound)
            assert ledger.bound <= optimum
