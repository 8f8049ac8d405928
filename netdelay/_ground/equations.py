"""From a delay differential equation, given by its matrices, to a realization."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .realization import Realization, distinct_delays

#: A sum of matrices times delayed signals, as (delay, matrix) pairs.
Terms = list[tuple[float, Any]]


@dataclass(frozen=True, eq=False)
class Equation:
    """``sum E_k x'(t - .) = sum A_k x(t - .) + sum B_k u(t - .)``, ``y = sum C_k x + sum D_k u``.

    An empty `e` is the identity.
    """

    e: Terms
    a: Terms
    b: Terms
    c: Terms
    d: Terms
    nstates: int
    ninputs: int
    noutputs: int

    def realize(self) -> Realization:
        if self.e:
            raise NotImplementedError
        n = self.nstates
        placed = [(self.a, 0, 0), (self.b, 0, n), (self.c, n, 0), (self.d, n, n)]
        shape = (n + self.noutputs, n + self.ninputs)
        terms = []
        for group, row, column in placed:
            for delay, matrix in group:
                part = sparse.coo_array(matrix)
                at = (part.row + row, part.col + column)
                terms.append((delay, sparse.csr_array((part.data, at), shape=shape)))
        system = from_terms(terms, n)
        keep = any(sparse.issparse(matrix) for group, _, _ in placed for _, matrix in group)
        return system if keep else system.to_dense()


def from_terms(terms: Terms, nstates: int) -> Realization:
    """Realize ``[x'; y] = sum matrix @ [x; u](t - delay)``; a channel carries one signal."""
    delays, group = distinct_delays(np.array([0.0] + [delay for delay, _ in terms]))
    shape = terms[0][1].shape
    sums = [sparse.csr_array(shape) for _ in delays]
    for index, (_, matrix) in zip(group[1:], terms, strict=True):
        sums[index] = sums[index] + matrix
    used = [np.unique(matrix.nonzero()[1]) for matrix in sums[1:]]
    picks = np.concatenate([np.zeros(0, dtype=int), *used])
    d, n = len(picks), nstates
    wide = sparse.hstack([sums[0], *(m[:, c] for m, c in zip(sums[1:], used, strict=True))])
    taps = sparse.csr_array((np.ones(d), (np.arange(d), picks)), shape=(d, shape[1] + d))
    matrix = sparse.csr_array(sparse.vstack([wide, taps]))
    rows, columns = (np.r_[:n, size : size + d, n:size] for size in shape)
    return Realization(matrix[rows][:, columns], n, np.repeat(delays[1:], [len(c) for c in used]))
