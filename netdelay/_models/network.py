"""The class `NetworkedSystem`: identical subsystems on a graph."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._ground.connect import loop_inverse
from .._ground.errors import SizeError
from .._ground.linalg import dense, reachability
from .._ground.problems import NormProblem
from .._ground.realization import DENSE_LIMIT, Realization
from .._ground.spectra import Region
from .._ground.spread import spread
from .coupled import CoupledModel
from .delay_system import DelaySystem
from .time_methods import Responses
from .topology import Topology

#: The most states, inputs or outputs of a network whose norm is computed without decoupling.
FULL_NORM_LIMIT = 1200


class NetworkedSystem(Responses, CoupledModel):
    """Copies of one subsystem, coupled over a graph.

    The coupling inputs of node j are ``un_j(t) = sum_i P[j, i] yn_i(t - coupling_delay)``, where
    ``yn_i`` are the coupling outputs of node i. The other signals of all nodes together are
    the network's inputs and outputs.

    Stability is decided by one subsystem with ``P`` replaced by each of its eigenvalues. So is
    the norm if ``P`` is normal; otherwise it is computed on the full network. These results
    are exact for this graph. `uncertain_subsystem` gives a bound for every size.

    Parameters
    ----------
    subsystem : DelaySystem, StateSpace or TransferFunction
    topology : Topology, array_like, sparse matrix or NetworkX graph
        The matrix ``P``.
    coupling_inputs, coupling_outputs : str, int or list
        The signals ``un`` and ``yn``; equally many.
    coupling_delay : float or array_like, optional
        One delay for all coupling signals, or one for each.

    Examples
    --------
    The chain ``x_j' = -2 x_j + 1.5 x_{j-1}(t - 0.2) + w_j``, ``z_j = x_j``:

    >>> node = ct.ss(-2, [[1, 1.5]], [[1], [1]], 0, inputs=['w', 'un'], outputs=['z', 'yn'])
    >>> chain = nd.NetworkedSystem(node, nd.Topology.predecessor(5), coupling_inputs='un',
    ...                            coupling_outputs='yn', coupling_delay=0.2)
    >>> chain.full_system().ninputs
    5
    """

    _topology: Topology

    def __init__(
        self,
        subsystem: Any,
        topology: Any,
        *,
        coupling_inputs: Any,
        coupling_outputs: Any,
        coupling_delay: Any = 0,
    ) -> None:
        self._set(_topology=topology if isinstance(topology, Topology) else Topology(topology))
        super().__init__(subsystem, coupling_inputs, coupling_outputs, coupling_delay)

    @property
    def topology(self) -> Topology:
        """The graph."""
        return self._topology

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self._topology.size

    def __repr__(self) -> str:
        return (
            f"<NetworkedSystem on {self._topology!r}, at each node {self._ports.system.nstates} "
            f"states, {self.input_labels} -> {self.output_labels}>"
        )

    def full_system(self) -> DelaySystem:
        """Return the whole network as one system, sparse if it is large.

        Its signals come node by node. The signal ``'z[1]'`` of node 3 is ``'z[1][3]'``, so
        ``'z[1]'`` selects it at every node.

        Examples
        --------
        >>> node = ct.ss(-2, [[1, 1]], [[1], [1]], 0, inputs=['w', 'un'], outputs=['z', 'yn'])
        >>> net = nd.NetworkedSystem(node, nd.Topology.line(3), coupling_inputs='un',
        ...                          coupling_outputs='yn')
        >>> net.full_system().output_labels
        ['z[0]', 'z[1]', 'z[2]']
        """
        return DelaySystem._of(
            self._spread(self._ports.coupling_first(), self._ports.ncoupling),
            *(self._node_labels(labels, range(self.size)) for labels in self._ports.free_labels()),
        )

    def _spread(self, system: Realization, ncoupling: int) -> Realization:
        """Return the network of a node with its coupling ports first; all comes node by node."""
        return spread(system, ncoupling, self._topology._graph.matrix)

    @staticmethod
    def _node_labels(labels: Sequence[str], nodes: Iterable[int]) -> list[str]:
        """Return the labels of these signals at these nodes, node by node."""
        return [f"{label}[{node}]" for node in nodes for label in labels]

    def _check_well_posed(self) -> None:
        count = self._ports.ncoupling
        loop = dense(self._ports.coupling_first().block("y", "u")[:count, :count])
        if not reachability(loop).diagonal().any():
            return
        try:
            spectrum = self._topology._graph.spectrum
        except SizeError:
            return  # every use of such a network refuses too, or checks the loop itself
        for gain in np.linalg.eigvals(loop):
            if not gain:
                continue
            if spectrum.carrier is None:
                near = spectrum.values()
            else:
                near = spectrum.around(spectrum.carrier._locate(np.asarray(1 / gain)))
            loop_inverse(near[np.abs(near * gain - 1).argmin()] * loop, "the coupling")

    def _family(self, region: Region) -> NormProblem:
        """Return one subsystem, with the graph replaced by a parameter in `region`."""
        return NormProblem(self._ports.coupling_first(), self._ports.ncoupling, region)

    def _stability_problem(self) -> NormProblem:
        return self._family(self._topology._graph.spectrum)

    def _norm_problem(self, strong: bool = True) -> NormProblem:
        if self._topology.is_normal:
            return super()._norm_problem(strong)
        node, count = self._ports.coupling_first(), self._ports.ncoupling
        widest = self.size * max(node.nstates, node.ninputs - count, node.noutputs - count)
        if widest > FULL_NORM_LIMIT or self.size * node.size > DENSE_LIMIT:
            raise SizeError(
                "the graph is not normal, so the exact norm needs the full network; with "
                f"{self.size} nodes that is past the limit of {FULL_NORM_LIMIT} states, inputs or "
                f"outputs ({DENSE_LIMIT} states and delayed channels); use the bound "
                "uncertain_subsystem().hinfnorm()"
            )
        return NormProblem(self._spread(node, count).to_dense(), strong=strong)
