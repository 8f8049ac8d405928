"""Evaluation of a `DelaySystem` at complex points."""

from typing import Any

import numpy as np

from .._ground.quasi import QuasiMatrix
from .base import SystemBase


class EvaluationMethods(SystemBase):
    def __call__(self, x: Any, squeeze: bool | None = None, warn_infinite: bool = True) -> Any:
        values = QuasiMatrix.of(self._core)(np.atleast_1d(x)).transpose(1, 2, 0)
        values = values[..., 0] if np.ndim(x) == 0 else values
        return values[0, 0] if self.issiso() and squeeze is None else values
