"""The operators of `DelaySystem`."""

from typing import Any

from .._ground import connect
from .base import SystemBase
from .convert import as_realization


class AlgebraMethods(SystemBase):
    def __mul__(self, other: Any) -> Any:
        return self._of(connect.series(as_realization(other), self._realization))

    def __rmul__(self, other: Any) -> Any:
        return self._of(connect.series(self._realization, as_realization(other)))

    def __add__(self, other: Any) -> Any:
        return self._of(connect.parallel(self._realization, as_realization(other)))

    __radd__ = __add__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def feedback(self, other: Any = 1, sign: float = -1) -> Any:
        return self._of(connect.feedback(self._realization, as_realization(other), sign))
