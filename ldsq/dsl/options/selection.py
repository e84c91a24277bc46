"""Options that steer the choice of K, n and params."""

from ldsq.dsl.options.option import Option, one_of

OPTIONS = (
    Option("criterion", "auto", one_of("auto", "bic", "heldout"), "what decides a choice"),
)
