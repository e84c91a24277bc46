BASE = """\
param lambda = 10
param slow = [[0.9, -0.3], [0.3, 0.9]]
data X = simulate(G = [slow, -slow], F = [[[1], [0]], [[1], [0]]], per_cluster = 4, length = 12)
clusters K = 2
dimension n = 2
indicator l

matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[c, t] : n
output f[c, t] : m
noise w[c, t] : n
noise v[c, t] : m

phi[c, t] == G[c] * phi[c, t-1] + w[c, t]
f[c, t] == F[c]' * phi[c, t] + v[c, t]
norm(F[c]) <= 1
opnorm(G[c]) <= 1

minimize sum(i, t: sumsq(X[i, t] - f[l[i], t]))
    + lambda * sum(c, t: sumsq(w[c, t]) + sumsq(v[c, t]))

solve em(restarts = 3)
"""


def edited(*pairs, text=BASE):
    """`text` with the first of each old piece replaced: old, new, old, new, ..."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new, 1)
    return text
