"""Options that steer the choice of K, n and params."""

from ldsq.dsl.options.option import TEXT, Option, Values, one_of

_NUMBERS = Values(
    "a list of 1 to 100 numbers",
    lambda value: (
        isinstance(value, list | tuple)
        and 1 <= len(value) <= 100
        and all(isinstance(v, int | float) and not isinstance(v, bool) for v in value)
    ),
)

OPTIONS = (
    Option("criterion", "auto", one_of("auto", "bic", "heldout"), "what decides a choice"),
    Option("choose", None, TEXT, "the name of a param to choose by held-out error"),
    Option("among", None, _NUMBERS, "its values; by default 0.01 to 100 times its own"),
)
