"""The methods that `solve` can name, and their options."""

from ldsq.dsl.options import em, minlp, npa, selection
from ldsq.dsl.options.option import COMMON, Option

METHODS: dict[str, dict[str, Option]] = {
    name: {option.name: option for option in (*own, *COMMON, *selection.OPTIONS)}
    for name, own in (("em", em.OPTIONS), ("minlp", minlp.OPTIONS), ("npa", npa.OPTIONS))
}
