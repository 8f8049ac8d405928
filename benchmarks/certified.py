"""The price of a proof: the cart-pendulum bound, certified, against a sweep of Padé models."""

from functools import partial

import netdelay as nd

from .harness import Row, best_time
from .pade import CART_BOUND, pade_sweep


def run() -> list[Row]:
    controller = nd.examples.cart_pendulum_controller()
    closed = nd.examples.cart_pendulum().close_loop(controller, communication_delay=0.2)
    family = closed.uncertain_subsystem()
    peer, estimate = best_time(pade_sweep(family))
    rows = []
    for rtol, target in ((1e-4, 3.0), (1e-6, None), (1e-9, None)):
        ours, result = best_time(partial(family.hinfnorm, engine="certified", rtol=rtol))
        rows.append(
            Row(
                f"Cart-pendulum bound, certified to {rtol:.0e}",
                ours,
                "21 Padé models of order 6",
                peer,
                our_error=abs(result.upper_bound / CART_BOUND - 1),
                peer_error=abs(estimate / CART_BOUND - 1),
                target=target,
                note="our error is that of the upper bound",
            )
        )
    return rows
