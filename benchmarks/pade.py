"""What users do without netdelay: python-control on Padé models, over a grid of lambda."""

from collections.abc import Callable

import control as ct
import numpy as np

import netdelay as nd

#: The cart-pendulum bound for the printed controller, from a dense sweep with refined peaks.
CART_BOUND = 0.5279869842


def pade_sweep(
    family: nd.UncertainSubsystem, *, count: int = 21, order: int = 6
) -> Callable[[], float]:
    """Build the Padé models now; return the job that finds their largest norm, or inf."""
    models = [family.at(value).pade(order) for value in family.region.sample(count)]

    def job() -> float:
        return max(
            float(ct.linfnorm(model)[0]) if (ct.poles(model).real < 0).all() else np.inf
            for model in models
        )

    return job
