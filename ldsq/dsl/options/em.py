"""Options of `solve em(...)`."""

from ldsq.dsl.options.option import POSITIVE, Option, one_of, whole

OPTIONS = (
    Option("restarts", 10, whole(1), "seeded starts; the best one is returned"),
    Option("init", "auto", one_of("auto", "kmeans++", "random"), "how a start is drawn"),
    Option("iterations", 300, whole(1), "the most iterations of one start"),
    Option("tolerance", None, POSITIVE, "the relative progress under which a start ends"),
    Option("shards", None, whole(1, 100_000), "split the trajectories among the workers"),
)
