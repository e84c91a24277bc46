"""Options of `solve minlp(...)`."""

from ldsq.dsl.options.option import BOOLEAN, TEXT, Option, one_of, whole

OPTIONS = (
    Option("solver", "scip", TEXT, "scip, bonmin, ipopt, gurobi, or any Pyomo solver's name"),
    Option("form", "auto", one_of("auto", "product", "bigm"), "how labels enter the model"),
    Option("warm_start", True, BOOLEAN, "start from the solution of EM"),
    Option("restarts", 10, whole(1), "starts of the EM run that gives the warm start"),
)
