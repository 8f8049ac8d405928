"""Conversion of python-control systems, numbers and arrays to realizations."""

import numbers
from typing import Any

import control as ct
import numpy as np

from .._ground import connect
from .._ground.checks import real_array, real_matrix
from .._ground.errors import IllPosedError, InputError, InputTypeError
from .._ground.linalg import balancing
from .._ground.realization import Realization, state_space, static_gain
from .base import SystemBase


def as_realization(sys: Any, argument: str = "sys") -> Realization:
    """Return the realization of a delay system, a python-control system or a gain."""
    if isinstance(sys, SystemBase):
        return sys._realization
    if isinstance(sys, ct.StateSpace | ct.TransferFunction):
        if sys.isdtime(strict=True):
            raise InputError(
                f"{argument} is a discrete-time system; netdelay needs continuous time (dt=0)"
            )
        if isinstance(sys, ct.StateSpace):
            return state_space(*(real_array(m, argument) for m in (sys.A, sys.B, sys.C, sys.D)))
        if sys.issiso():
            return _companion(sys.num[0][0], sys.den[0][0], argument)
        return as_realization(ct.ss(sys), argument)
    if isinstance(sys, numbers.Number | np.ndarray | list | tuple):
        return static_gain(real_matrix(sys, argument))
    raise InputTypeError(
        f"{argument} is a {type(sys).__name__}; give a DelaySystem, a StateSpace, a "
        "TransferFunction or a constant gain"
    )


def _companion(numerator: Any, denominator: Any, argument: str) -> Realization:
    """Realize a scalar transfer function without cancelling or dropping any mode."""
    num, den = (np.trim_zeros(real_array(p, argument), "f") for p in (numerator, denominator))
    if len(num) > len(den):
        raise IllPosedError(
            f"{argument} is improper; multiply it by a strictly proper system first, or add a filter"
        )
    n = len(den) - 1
    num, den = np.pad(num, (n + 1 - len(num), 0)) / den[0], den / den[0]
    a = np.eye(n, k=-1)
    a[:1] = -den[1:]
    scale = balancing(np.abs(a))
    b, c = np.eye(n, 1), (num[1:] - num[0] * den[1:])[None]
    return state_space(a * scale / scale[:, None], b / scale[:, None], c * scale, num[None, :1])


def with_entry_delays(sys: Any, delays: np.ndarray) -> Realization:
    """Return `sys` with its entry (i, j) delayed by ``delays[i, j]``."""
    core = as_realization(sys)
    p, m = delays.shape
    columns = [
        connect.delay_outputs(connect.select(core, range(p), [j]), delays[:, j]) for j in range(m)
    ]
    return connect.transform(connect.append(*columns), np.tile(np.eye(p), m))
