"""Division of realizations, where the quotient is causal and proper."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from . import connect
from .derivatives import cost, loop_channels, sum_of_derivatives, with_derivatives
from .elimination import clean_product, exact_inverse, pivots
from .equations import from_terms
from .errors import IllPosedError
from .minimal import minimal, split_reachable
from .realization import DELAY_RTOL, Realization, distinct_delays


def divide(numerator: Realization, denominator: Realization) -> Realization:
    """Return ``numerator @ denominator^-1``; a scalar denominator divides every entry."""
    numerator, denominator = numerator.to_dense(), denominator.to_dense()
    try:
        return _divide(numerator, denominator)
    except IllPosedError:
        # The shortest or the most direct paths may cancel each other.
        return _divide(minimal(numerator), minimal(denominator))


def without_dead_time(system: Realization) -> tuple[Realization, np.ndarray]:
    """Return the system with each output advanced as far as causality allows, and by how much.

    Every signal is shifted by the shortest total delay from an input to it, which leaves the
    total delay around each loop as it is. An output that no input reaches has infinite dead time.
    """
    n, size, matrix = system.nstates, system.size, system.matrix
    lags = np.r_[np.zeros(n), system.delays, np.zeros(system.ninputs)]
    rows, columns = matrix.nonzero()
    source = len(matrix)  # one node for all inputs
    origins = np.where(columns < size, columns, source)
    edges = np.unique(np.stack([origins, rows]), axis=1)
    weights = np.r_[lags[:size], np.zeros(source + 1 - size)][edges[0]]
    graph = sparse.csr_array((weights, tuple(edges.astype(np.int32))), shape=(source + 1,) * 2)
    earliest = csgraph.dijkstra(graph, indices=source)
    dead_times = earliest[size:source]
    if not dead_times[np.isfinite(dead_times)].any():
        return system, dead_times

    reached = np.isfinite(earliest)
    shift = np.where(reached, earliest, earliest[reached].max())
    arrival = shift[origins] + lags[columns]
    slack = arrival - shift[rows]
    slack[slack <= DELAY_RTOL * arrival] = 0
    values, group = distinct_delays(slack)
    for own in np.unique(system.delays):
        values[np.abs(values - own) <= DELAY_RTOL * arrival.max()] = own
    terms = [(0.0, sparse.csr_array(matrix.shape))]
    for index, value in enumerate(values):
        at = rows[group == index], columns[group == index]
        terms.append((value, sparse.csr_array((matrix[at], at), shape=matrix.shape)))
    return connect.close_first(from_terms(terms, n).to_dense(), system.nchannels), dead_times


def _divide(numerator: Realization, denominator: Realization) -> Realization:
    if denominator.ninputs > 1:
        return _right_quotient(_common_input(numerator, denominator), denominator.ninputs)
    denominator, (lag,) = without_dead_time(denominator)
    if lag == np.inf:
        raise IllPosedError("cannot divide by a system that is zero; check the denominator")
    spare = np.zeros(numerator.noutputs)
    if lag:
        numerator, lags = without_dead_time(numerator)
        if (lags < lag * (1 - DELAY_RTOL)).any():
            raise IllPosedError(
                f"cannot invert a delay: the denominator has a dead time of {lag:g} and the "
                f"numerator of {lags.min():g}, so the quotient would predict the future; divide "
                "by the delay-free part only, or delay the numerator"
            )
        spare = np.where(np.isfinite(lags) & (lags > lag * (1 + DELAY_RTOL)), lags - lag, 0.0)

    # A scalar commutes, so either side will do: take the one that leaves the fewest roots.
    quotients, failure = [], None
    for dual in (False, True):
        top, bottom = (s.transpose() if dual else s for s in (numerator, denominator))
        try:
            both = _common_input(top, connect.append(*[bottom] * top.ninputs))
            quotient = _right_quotient(both, top.ninputs)
        except IllPosedError as error:
            failure = failure or error
            continue
        quotients.append(quotient.transpose() if dual else quotient)
    if failure and not quotients:
        raise failure
    return connect.delay_outputs(min(quotients, key=cost), spare)


def _common_input(top: Realization, bottom: Realization) -> Realization:
    """Return ``[top; bottom]`` with one copy of the dynamics that both have.

    A mode that is hidden in either of them stays, as it does in a feedback loop.
    """
    size = top.size
    if (
        top.nstates == bottom.nstates
        and np.array_equal(top.delays, bottom.delays)
        and np.array_equal(top.matrix[:size], bottom.matrix[:size])
    ):
        return Realization(np.vstack([top.matrix, bottom.matrix[size:]]), top.nstates, top.delays)
    both = connect.block_matrix([[top], [bottom]])
    if not top.size or not bottom.size:
        return both
    for part in (top, bottom):
        unreached = split_reachable(part)[1]
        if unreached.nstates or loop_channels(unreached):
            return both
    return split_reachable(both)[0]


def _right_quotient(system: Realization, m: int) -> Realization:
    """Take the last `m` outputs ``w`` as the inputs, in place of the `m` inputs ``u``.

    Each ``w_i`` is differentiated until ``u`` acts on it at once. These equations then give
    ``u`` and as many states as derivatives were taken, from ``w`` and its derivatives.
    """
    n, p = system.nstates, system.noutputs - m
    known = [(0, i) for i in range(m)]  # (order of the derivative, signal) for the outputs p...
    lower = []
    for index, (order, signal) in enumerate(known):  # grows with each derivative
        if system.block("y", "u")[p + index].any():
            continue
        longer = with_derivatives(system, [p + index]) if len(lower) < n else None
        if longer is None:
            raise IllPosedError(_NOT_CAUSAL)
        system = longer
        lower.append(index)
        known.append((order + 1, signal))

    size, matrix = system.size, system.matrix
    equations = matrix[size + p :]
    solved = np.r_[pivots(equations[lower, :n])[1], size : size + m].astype(int)
    solver = exact_inverse(equations[:, solved])
    if solver is None:
        raise IllPosedError(_NOT_CAUSAL)
    staying = np.setdiff1d(np.arange(size), solved)
    orders = max(order for order, _ in known) + 1
    given = np.eye(orders * m)[[order * m + signal for order, signal in known]]
    signals = np.zeros((size + m, len(staying) + orders * m))
    signals[staying, np.arange(len(staying))] = 1
    signals[solved] = clean_product(solver, np.hstack([-equations[:, staying], given]))
    matrix = clean_product(matrix[np.r_[staying, size : size + p]], signals)
    improper = Realization(matrix, n - len(lower), system.delays)
    result = sum_of_derivatives(improper.transpose(), m)
    if result is None:
        raise IllPosedError(
            "the quotient is improper: the denominator falls off faster than the numerator at "
            "high frequencies; multiply the numerator by a low-pass filter before dividing"
        )
    return result.transpose()


_NOT_CAUSAL = (
    "the denominator has no causal inverse: its undelayed part is singular at high frequencies, "
    "so the quotient would invert a delay, be advanced or be improper; divide by a system whose "
    "most direct path has no delay"
)
