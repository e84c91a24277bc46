"""Finds the ways in which the dynamics stop affecting the optimum."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ldsq.dsl import expressions as ex
from ldsq.dsl.faults import Findings
from ldsq.dsl.problem import Constraint, Problem, Variable


def warn_of_idle_dynamics(problem: Problem, findings: Findings) -> None:
    objective = problem.objective.expression
    if objective is None:
        return
    sides = [side for each in problem.constraints for side in (each.left, each.right)]
    products = [_observed(node, problem) for node in ex.walk(objective, *sides)]
    observed = next((pair for pair in products if pair), None)
    if observed is None:
        return
    matrix, state = observed
    transition = _unbounded_transition(problem, objective, state)
    stable = f"`opnorm({_written(transition)}) <= 1`" if transition else None
    idle = "so the dynamics cannot affect the optimum"
    if _scale_is_free(problem, objective, matrix, state):
        findings.warn(
            f"nothing bounds `{matrix.name}`, {idle}: shrinking `{state.name}` makes its noise "
            f"free, and {_outcome(problem, state)}",
            matrix.span,
            f"add the line `norm({_written(matrix)}) <= 1`" + (f", and {stable}" if stable else ""),
        )
    elif problem.dimension.mode == "free" and not _is_limited(problem, objective, state):
        others = ", ".join(index for index in state.indices if index != "t")
        first = f"sumsq({_written(state, step='1')})"
        findings.warn(
            f"the dimension is free and nothing bounds or penalises `{state.name}`, {idle}: "
            f"a shift register fits any path, and {_outcome(problem, state)}",
            state.span,
            f"add the line `+ {f'sum({others}: {first})' if others else first}` to the objective",
        )
    elif transition:
        findings.warn(
            f"nothing bounds `{transition.name}`, and the state has entries to spare: a huge "
            f"`{transition.name}` can turn a tiny noise into any path",
            transition.span,
            f"add the line {stable}",
        )


def _unbounded_transition(
    problem: Problem, objective: ex.Expression, state: Variable
) -> Variable | None:
    """With n >= 2m, state (y, z), y[t] = M z[t-1] and z[t] = x[t+1] / M cost nothing as M grows."""
    size = state.shape[0]
    if isinstance(size, int) and size < 2 * problem.data.width:
        return None
    if any(_is_noiseless(constraint, problem, state) for constraint in problem.constraints):
        return None
    uses = [ex.variable_names(part) for part in _weighed(objective)]
    uses += [ex.variable_names(each.left, each.right) for each in problem.constraints]
    for variable in problem.variables.values():
        own = [names for names in uses if variable.name in names]
        if len(variable.state_axes) == 2 and own and all(state.name in names for names in own):
            return variable
    return None


def _written(variable: Variable, step: str = "t") -> str:
    subscripts = ", ".join(step if index == "t" else index for index in variable.indices)
    return f"{variable.name}[{subscripts}]" if subscripts else variable.name


def _outcome(problem: Problem, state: Variable) -> str:
    if problem.dimension.mode != "free" and problem.dimension.value < problem.data.width:
        return "the infimum is that of a low-rank fit without dynamics"
    if "i" in state.indices:
        return "every assignment fits equally well"
    return "the infimum is the k-means value"


def _is_state(variable: Variable) -> bool:
    return len(variable.shape) == 1 and bool(variable.state_axes)


def _observed(node: ex.Expression, problem: Problem) -> tuple[Variable, Variable] | None:
    """The matrix and the state, if `node` maps a state into the space of the data."""
    if not isinstance(node, ex.Multiply):
        return None
    left, right = (
        [problem.variables[name] for name in sorted(ex.variable_names(side))]
        for side in (node.left, node.right)
    )
    if len(left) != 1 or len(right) != 1 or "t" not in right[0].indices:
        return None
    maps_out = len(left[0].shape) == 2 and len(left[0].state_axes) == 1
    return (left[0], right[0]) if maps_out and _is_state(right[0]) else None


def _scale_is_free(
    problem: Problem, objective: ex.Expression, matrix: Variable, state: Variable
) -> bool:
    """Whether states times s and `matrix` over s stay feasible, and cost no more, as s nears 0."""
    powers = {name: int(_is_state(variable)) for name, variable in problem.variables.items()}
    powers[matrix.name] = -1
    if min(_powers(objective, powers), default=0) < 0:
        return False
    return all(
        _survives_scaling(constraint, powers) and not _is_noiseless(constraint, problem, state)
        for constraint in problem.constraints
    )


def _is_noiseless(constraint: Constraint, problem: Problem, state: Variable) -> bool:
    """An equation in the state's space with no noise to absorb the error is a real restriction."""
    names = ex.variable_names(*_weighed(constraint.left), *_weighed(constraint.right))
    vectors = {name for name in names if len(problem.variables[name].shape) == 1}
    in_state_space = all(_is_state(problem.variables[name]) for name in vectors)
    has_steps = any(span.name == "t" for span in constraint.ranges)
    is_exact = vectors == {state.name} or len(names) == 1
    return constraint.relation == "==" and has_steps and in_state_space and is_exact


def _survives_scaling(constraint: Constraint, powers: Mapping[str, int]) -> bool:
    small, large = _powers(constraint.left, powers), _powers(constraint.right, powers)
    if constraint.relation == ">=":
        small, large = large, small
    if len(small | large) <= 1:
        return True
    # A norm on the small side vanishes, or a norm on the large side grows.
    sides = (constraint.left, constraint.right)[:: -1 if constraint.relation == ">=" else 1]
    vanishes = isinstance(sides[0], ex.Apply) and min(small, default=0) > 0 and large == {0}
    grows = isinstance(sides[1], ex.Apply) and max(large, default=0) < 0 and small == {0}
    return constraint.relation != "==" and (vanishes or grows)


def _powers(node: ex.Expression, powers: Mapping[str, int]) -> set[int]:
    """The powers of s among the terms of `node`; none for a constant 0."""
    under = [_powers(child, powers) for child in ex.children(node)]
    if isinstance(node, ex.Reference):
        return {powers[node.name]}
    if isinstance(node, ex.Multiply):
        return {left + right for left in under[0] for right in under[1]}
    if isinstance(node, ex.Power):
        return {power * node.exponent for power in under[0]}
    if under:
        return set().union(*under)
    return set() if _is_zero(node) else {0}


def _is_zero(node: ex.Expression) -> bool:
    return isinstance(node, ex.Constant) and not node.value.any()


def _weighed(node: ex.Expression) -> Iterator[ex.Expression]:
    """The summands of `node` that no weight of 0 switches off, without their weights."""
    if isinstance(node, ex.Multiply) and any(map(_is_zero, ex.children(node))):
        return
    is_weighted = isinstance(node, ex.Multiply) and not all(
        map(ex.variable_names, ex.children(node))
    )
    if is_weighted or isinstance(node, ex.Add | ex.Reduce):
        for child in ex.children(node):
            yield from _weighed(child)
    else:
        yield node


def _is_limited(problem: Problem, objective: ex.Expression, state: Variable) -> bool:
    parts = list(_weighed(objective))
    for constraint in problem.constraints:
        parts += (*_weighed(constraint.left), *_weighed(constraint.right))
    return any(
        not isinstance(part, ex.Reference) and ex.variable_names(part) == {state.name}
        for part in parts
    )
