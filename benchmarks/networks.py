"""The exact norm of a network: its growth with the size, and what users run instead."""

import control as ct
import numpy as np

import netdelay as nd

from .harness import Row, best_time

#: The norm of the line of carts under the printed controller: for 20 carts, and in the limit.
NORM_20 = 0.5278115041
NORM_LIMIT = 0.5279869842

#: The order of the Pade approximation of each delay, for the peer.
PADE_ORDER = 3


def _closed_line(size: int) -> nd.NetworkedSystem:
    controller = nd.examples.cart_pendulum_controller()
    return nd.examples.cart_pendulum(size).close_loop(controller, communication_delay=0.2)


def _norm(size: int) -> float:
    return _closed_line(size).hinfnorm().value


def _pade_network(size: int) -> ct.StateSpace:
    """Return the whole line as one state-space model, with three delays at each cart."""
    return _closed_line(size).full_system().pade(PADE_ORDER)


def run() -> list[Row]:
    few, few_norm = best_time(lambda: _norm(20))
    many, many_norm = best_time(lambda: _norm(10**6))
    ours, norm = best_time(lambda: _norm(50))
    model = _pade_network(50)
    theirs, (peer_norm, _) = best_time(lambda: ct.linfnorm(model), repeat=1)
    # The reference takes each of the 50 eigenvalues in turn.
    family = _closed_line(50).uncertain_subsystem()
    exact = max(family.at(x).hinfnorm().value for x in np.cos(np.arange(1, 51) * np.pi / 51))
    return [
        Row(
            "Exact norm of 1,000,000 carts, construction included",
            many,
            "the same for 20 carts",
            few,
            abs(many_norm / NORM_LIMIT - 1),
            abs(few_norm / NORM_20 - 1),
            target=5,
        ),
        Row(
            "Exact norm of 50 carts, construction included",
            ours,
            f"linfnorm on the prebuilt Pade network of order {PADE_ORDER}",
            theirs,
            abs(norm / exact - 1),
            abs(peer_norm / exact - 1),
            target=0.001,
            note=f"the peer's model has {model.nstates} states, and it does not check stability",
        ),
    ]
