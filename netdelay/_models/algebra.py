"""Delays and interconnections as functions."""

from typing import Any

from .._ground.checks import delay_array
from .._ground.realization import pure_delays
from .delay_system import DelaySystem


def delay(tau: Any) -> DelaySystem:
    """Return the pure delay ``exp(-s tau)``."""
    return DelaySystem._of(pure_delays(delay_array(tau, "tau")))


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1) -> DelaySystem:
    """Return the closed loop."""
    return DelaySystem(sys1).feedback(sys2, sign)
