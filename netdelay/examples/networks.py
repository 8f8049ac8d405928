"""A platoon of vehicles, and a consensus network."""

import numbers
from typing import Any

import control as ct

from .._ground.checks import delay_array, positive_number, real_number, whole_number
from .._models.delay_system import DelaySystem
from .._models.network import NetworkedSystem
from .._models.topology import Topology


def platoon(
    size: int = 10, *, headway: float = 1.0, lag: float = 0.2, actuation_delay: float = 0.1
) -> NetworkedSystem:
    """Return vehicles that each follow the one ahead, at a gap that grows with their speed.

    With ``e`` the error of the gap, ``r`` the speed of the vehicle ahead less its own, and ``a``
    its acceleration, vehicle j obeys::

        e' = r - headway a
        r' = a_ahead - a - w
        lag a' = -a + u(t - actuation_delay)

    The disturbance ``w`` is an acceleration by wind or slope, and ``a_ahead`` includes that of
    the vehicle ahead. The first vehicle follows a leader of constant speed. The measurements
    are ``y = [e, r, a]``, and the performance outputs ``z = [e, 0.5 u]``.

    The graph is `Topology.predecessor`, which is not normal. With a ``communication_delay``,
    for which 0.1 s is typical, a controller also hears the ``y`` of the vehicle ahead.

    Parameters
    ----------
    size : int, optional
        The number of vehicles.
    headway : float, optional
        The time gap, in seconds.
    lag : float, optional
        The time constant of the drive line, in seconds.
    actuation_delay : float, optional
        In seconds.

    Examples
    --------
    >>> K = nd.examples.platoon_controller()
    >>> closed = nd.examples.platoon(5).close_loop(K, communication_delay=0.1)
    >>> closed.hinfnorm().value < closed.uncertain_subsystem().hinfnorm().value
    True
    """
    h, rate = real_number(headway, "headway"), 1 / positive_number(lag, "lag")
    a = [[0, 1, -h], [0, 0, -1], [0, 0, -rate]]
    b = [[-h, 0, 0], [-1, 1, 0], [0, 0, rate]]
    c = [[1, 0, 0], [0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    d = [[0, 0, 0], [0, 0, 0.5], [1, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
    node = DelaySystem(
        ct.ss(a, b, c, d),
        input_delay=[0, 0, delay_array(actuation_delay, "actuation_delay", (1,))[0]],
        inputs=["w", "un", "u"],
        outputs=["z[0]", "z[1]", "yn", "y[0]", "y[1]", "y[2]"],
    )
    return NetworkedSystem(
        node, Topology.predecessor(size), coupling_inputs="un", coupling_outputs="yn"
    )


def consensus(graph: Any = 10, *, delay: float = 0.2, leak: float = 0.1) -> NetworkedSystem:
    """Return agents that steer towards their neighbours, on delayed information.

    ::

        x_j' = -leak x_j - sum_i A[j, i] (x_j - x_i)(t - delay) + w_j,    z_j = x_j

    The coupling matrix is the Laplacian of ``A``. Its zero eigenvalue belongs to the common
    value, which only `leak` pulls back: without it the network is not asymptotically stable.
    The agents of an undirected graph then agree if ``delay < pi / (2 lambda_max)``.

    Parameters
    ----------
    graph : int, Topology, array_like, sparse matrix or NetworkX graph, optional
        The number of agents in a ring, or the adjacency matrix ``A``. A `Topology` is used as
        it is, so give it ``weights='laplacian'``.
    delay : float, optional
    leak : float, optional

    Examples
    --------
    >>> nd.examples.consensus(10, delay=0.3).is_stable()
    True
    >>> nd.examples.consensus(10, delay=0.5).is_stable()
    False
    """
    if isinstance(graph, numbers.Real):
        graph = Topology.ring(whole_number(graph, "graph", least=1), weights="laplacian")
    elif not isinstance(graph, Topology):
        graph = Topology(graph, weights="laplacian")
    node = ct.ss(
        -real_number(leak, "leak"),
        [[1, -1]],
        [[1], [1]],
        0,
        inputs=["w", "un"],
        outputs=["z", "yn"],
    )
    return NetworkedSystem(
        node,
        graph,
        coupling_inputs="un",
        coupling_outputs="yn",
        coupling_delay=delay_array(delay, "delay", (1,)),
    )
