"""Options of `solve npa(...)`."""

from ldsq.dsl.options.option import BOOLEAN, Option, Values, one_of, whole

_PATTERNS = Values(
    'a list of products such as ["l*l", "G*G*phi"]',
    lambda value: isinstance(value, list | tuple) and all(isinstance(item, str) for item in value),
)

OPTIONS = (
    Option(
        "solver",
        None,
        one_of("clarabel", "scs", "cvxopt", "mosek"),
        "the semidefinite solver; by default the size decides",
    ),
    Option("level", None, whole(1, 8), "use this level of the general hierarchy"),
    Option("monomials", (), _PATTERNS, "further words for the hierarchy's moment matrices"),
    Option("hermitian", False, BOOLEAN, "bound only the systems whose matrices are symmetric"),
    Option("restarts", 10, whole(1), "starts of the EM run that competes with the rounding"),
    Option("lowest_order", True, BOOLEAN, "give a noiseless path its own order, at a small cost"),
)
