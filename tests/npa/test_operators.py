"""The operator program against the referee, through the embedding that the docs describe."""

import re

import numpy as np
import pytest
import sympy
from scipy.linalg import block_diag

import ldsq
from ldsq.compilers.npa.compiler import operator_program
from ldsq.compilers.npa.hierarchy import hierarchy_level
from ldsq.compilers.npa.magnitudes import Magnitudes
from ldsq.compilers.npa.symbolic import sdp_relaxation
from ldsq.dsl.evaluator import evaluate
from ldsq.errors import LdsqError
from tests.npa.support import BOUNDS, OBJECTIVE, centroid, two_groups

SIZE = 3


def feasible_point(problem, seed):
    """A system of the centroid family with a G that is not symmetric."""
    rng = np.random.default_rng(seed)
    clusters, (count, steps, width) = problem.clusters.value, problem.data.values.shape
    g, f = rng.normal(size=(clusters, SIZE, SIZE)), rng.normal(size=(clusters, SIZE, width))
    g /= np.linalg.norm(g, 2, axis=(1, 2), keepdims=True)
    f /= np.linalg.norm(f, axis=(1, 2), keepdims=True)
    phi, v = rng.normal(size=(clusters, steps, SIZE)), rng.normal(size=(clusters, steps, width))
    w = np.zeros_like(phi)
    w[:, 1:] = phi[:, 1:] - phi[:, :-1] @ g.mT
    variables = {"G": g, "F": f, "phi": phi, "w": w, "v": v, "f": phi @ f + v}
    return variables, rng.permutation(np.arange(count) % clusters)


def embedded(name, variables, labels):
    """The operator on R ⊕ R^n that a letter such as `phi[1,2]` stands for."""
    variable, *numbers = re.split(r"[\[,\]]", name)[:-1]
    where = tuple(int(number) - 1 for number in numbers)
    if variable == "l":
        return np.eye(1 + SIZE) * (labels[where[0]] == where[1])
    value = variables["F"][where[0], :, where[1]] if variable == "F" else variables[variable][where]
    if value.ndim == 1:
        return np.outer(np.r_[0, value], np.eye(1 + SIZE)[0])
    return block_diag(0, value) if value.ndim else value * np.eye(1 + SIZE)


def matrix_of(monomial, *point):
    if monomial.is_Symbol:
        return embedded(monomial.name, *point)
    if isinstance(monomial, sympy.adjoint):
        return matrix_of(monomial.args[0], *point).T
    if monomial.is_Pow:
        return np.linalg.matrix_power(matrix_of(monomial.base, *point), int(monomial.exp))
    return np.linalg.multi_dot([matrix_of(factor, *point) for factor in monomial.args])


@pytest.mark.parametrize(
    ("shape", "clusters", "level", "patterns"),
    [
        ((3, 2, 2), 3, 1, ["l*l"]),
        ((2, 3, 1), 2, 1, ["l*phi", "G*G*phi", "G'*F", "F'*phi"]),
        ((2, 2, 1), 1, 2, []),
    ],
)
def test_a_real_system_is_a_point_of_the_relaxation(shape, clusters, level, patterns):
    problem = centroid(two_groups(0, *shape), K=clusters)
    relaxation = sdp_relaxation(hierarchy_level(operator_program(problem), level, patterns))
    point = feasible_point(problem, 1)
    moments = np.eye(relaxation.F.shape[1], 1).ravel()
    for monomial, column in relaxation.monomial_index.items():
        moments[column] = matrix_of(monomial, *point)[0, 0]
    value = relaxation.constant_term + moments[1 : relaxation.n_vars + 1] @ relaxation.obj_facvar
    assert value == pytest.approx(evaluate(problem, *point).objective)
    blocks = np.split(relaxation.F.tocsr() @ moments, np.cumsum(np.square(relaxation.block_struct)))
    for order, entries in zip(relaxation.block_struct, blocks, strict=False):
        assert np.linalg.eigvalsh(entries.reshape(order, order), "U")[0] > -1e-9


TERMS = [
    "sum(c: size(c) * sumsq(phi[c, 2]))",
    "sum(i, t: (l[i] == 1) * t * sumsq(X[i, t] - f[2, t]))",
    "sum(c, t: phi[c, t]' * (G[c]^2 - eye(n)) * phi[c, t-1])",
    "sum(c: size(c) * f[c, 1][2]^3 + trace(F[c]' * G[c]' * F[c]))",
    "sum(i, t: sumsq([1, 0]' * (X[i, t] - f[l[i], t])) + sumsq(diag(v[l[i], t])))",
    "sum(t: sumsq(phi[1, t]' * phi[2, t] * G[1] * w[1, t]) + sumsq(F[1]' * phi[2, t] - 1))",
    "sum(i: norm(phi[l[i], 2]) + norm1(X[i, 2] - f[1, 2])) + max(c, t: abs(v[c, t][1]))",
    "(l[1] == l[2]) * sumsq(F[1]') + sumsq(phi[1, 1] * phi[1, 2]' * phi[2, 1])",
]


def letter_values(program, *point):
    """Made-up letters are numbers, worked out from their definitions."""
    defined = {definition.letter: definition for definition in program.definitions}
    values = []

    def moment(polynomial):
        total = 0.0
        for word, coefficient in polynomial.items():
            product = np.eye(1 + SIZE)
            for k in (*word.scalars, *word.chain):
                product = product @ (values[k] if k >= 0 else values[~k].T)
            total += coefficient * product[0, 0]
        return total

    for k, letter in enumerate(program.algebra.letters):
        if k in defined:
            number = max(map(moment, defined[k].polynomials)) ** defined[k].power
            values.append(number * np.eye(1 + SIZE))
        else:
            values.append(embedded(letter.name, *point))
    return values, moment


@pytest.mark.parametrize("term", TERMS)
def test_expressions_keep_their_value_and_letters_their_limits(term):
    values = two_groups(0, 3, 3, 2)
    values[0, 1, 1] = values[2, 2] = np.nan
    problem = centroid(values, objective=f"{OBJECTIVE} + {term}\n")
    program, point = operator_program(problem), feasible_point(problem, 2)
    letters, moment = letter_values(program, *point)
    objective = evaluate(problem, *point).objective
    assert moment(program.objective) == pytest.approx(objective)
    assert min(map(moment, program.inequalities)) > -1e-9
    assert max(abs(moment(equation)) for equation in program.scalar_equations) < 1e-9
    sizes = np.linalg.norm(letters, 2, axis=(1, 2))
    assert (sizes <= np.array(Magnitudes(program, objective).sizes) + 1e-9).all()


@pytest.mark.parametrize(
    ("line", "column", "words"),
    [
        ("abs(G[c]) <= 2", 1, "basis"),
        ("phi[c, t] >= 0", 1, "basis"),
        ("trace(G[c]) <= 1", 1, "grows with the dimension"),
        ("phi[c, 1] == 1", 14, "every entry"),
        ("1 >= norm1(F[c])", 6, "norm1"),
        ("opnorm(G[c]) >= 0.5", 1, "a number"),
        ("G[c][1, 2] == 0", 6, "no entries"),
    ],
)
def test_what_has_no_meaning_in_every_dimension_is_refused_at_its_place(line, column, words):
    problem = centroid(two_groups(0), bounds=f"{line}\n{BOUNDS}", n=2)
    with pytest.raises(LdsqError, match=rf"(?s):16:{column}: error.*{words}.*--method"):
        problem.solve("npa")


def test_a_level_that_cannot_fit_is_refused_before_anything_is_built():
    with pytest.raises(LdsqError, match=r"(?s)level 8 .* entries; the limit is .*level = 1"):
        centroid(two_groups(0, 10, 10)).solve("npa", level=8)


@pytest.mark.parametrize(
    ("pattern", "words"), [("l*phy", "`phi`"), ("phi*G", "neither"), ("", "no op")]
)
def test_a_bad_monomial_is_explained(pattern, words):
    with pytest.raises(LdsqError, match=words):
        centroid(two_groups(0)).solve("npa", monomials=[pattern])


def test_a_likelihood_is_refused(shared):
    with pytest.raises(LdsqError, match="--method em"):
        ldsq.load(shared / "problems/likelihood.ldsq").solve("npa")
