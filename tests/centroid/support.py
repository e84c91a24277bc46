import numpy as np

from ldsq.compilers.em.plans import LabelRules


def rules_for(count, clusters, least=1, most=None, must=(), cannot=(), allowed=None):
    return LabelRules(
        least=np.broadcast_to(least, clusters).astype(np.int64),
        most=np.broadcast_to(count if most is None else most, clusters).astype(np.int64),
        must_link=tuple(must),
        cannot_link=tuple(cannot),
        allowed=allowed,
        constraints=(),
    )
