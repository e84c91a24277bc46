"""Options of `solve npa(...)`."""

from ldsq.dsl.options.option import TEXT, Option, whole

OPTIONS = (
    Option("solver", None, TEXT, "clarabel, scs, mosek or cvxopt"),
    Option("level", None, whole(1, 8), "the level of the hierarchy"),
)
