"""Evaluation of a `DelaySystem` at complex points, and its rational approximations."""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._ground.checks import number_array, whole_number
from .._ground.errors import InputError, SizeError, warn
from .._ground.evaluation import Evaluator
from .._ground.pade import pade
from .._ground.realization import DENSE_LIMIT
from .base import SystemBase
from .convert import as_state_space


class EvaluationMethods(SystemBase):
    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._core)

    def __call__(self, x: Any, squeeze: bool | None = None, warn_infinite: bool = True) -> Any:
        """Return the transfer matrix ``G(x)``, with exact delays.

        At a removable singularity the result is the limit, and at a pole it is infinite.

        Parameters
        ----------
        x : complex or 1-D array_like
            The points; ``1j * omega`` gives the frequency response.
        squeeze : bool, optional
            The axes are (output, input, point). By default the first two go for a SISO system;
            True drops every axis of length one, and False keeps them.
        warn_infinite : bool, optional
            Whether to warn at a pole.

        Examples
        --------
        >>> hold = (1 - nd.delay(0.1)) / ct.tf('s')
        >>> print(hold(0).round(12))
        (0.1+0j)
        """
        points = number_array(x, "x")
        if points.ndim > 1:
            raise InputError(f"x has {points.ndim} dimensions; give one point or a 1-D array")
        if squeeze is None:
            squeeze = ct.config.defaults["control.squeeze_frequency_response"]
        if squeeze not in (None, True, False):
            raise InputError(f"squeeze is {squeeze!r:.60}; give True, False or None")
        values = self._evaluator(points.ravel()).transpose(1, 2, 0)
        if warn_infinite and not np.isfinite(values).all():
            warn("the system is evaluated at a pole, where it is infinite", RuntimeWarning)
        values = values if points.ndim else values[..., 0]
        if squeeze:
            return np.squeeze(values)
        return values[0, 0] if squeeze is None and self.issiso() else values

    def pade(self, order: int) -> ct.StateSpace:
        """Return the system with each delay replaced by a Padé approximant.

        Parameters
        ----------
        order : int
            The degree of each approximant's numerator and denominator. It follows the phase of
            a delay ``tau`` up to about ``omega = order / tau``. Order 0 drops the delays.

        Returns
        -------
        StateSpace
            It has the system's labels, and its states first.

        Examples
        --------
        >>> nd.delay(2).pade(1).poles().round(12)
        array([-1.+0.j])
        """
        order, core = whole_number(order, "order"), self._realization
        states = core.nstates + order * core.nchannels
        if max(states, order) > DENSE_LIMIT:
            raise SizeError(
                f"order {order} gives a dense model with {states} states, past the limit of "
                f"{DENSE_LIMIT}; choose a lower order, or keep the exact delays"
            )
        model = pade(core.to_dense(), order)
        return as_state_space(model, inputs=self.input_labels, outputs=self.output_labels)
