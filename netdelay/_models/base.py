"""What the parts of `DelaySystem` share: a realization with python-control's labels."""

from typing import Any, TypeVar

import control as ct

from .._ground.errors import InputError
from .._ground.realization import Realization

_Self = TypeVar("_Self", bound="SystemBase")


class SystemBase(ct.LTI):
    """An `LTI` object around a realization.

    It must keep ``nstates=None``, and have no ``A``, ``__float__``, ``__array__`` or
    ``__iter__``: with any of them python-control would silently drop the delays.
    """

    _core: Realization

    def _assign(
        self, core: Realization, inputs: Any = None, outputs: Any = None, name: str | None = None
    ) -> None:
        self._core = core
        inputs = _labels(inputs, core.ninputs, "inputs")
        outputs = _labels(outputs, core.noutputs, "outputs")
        try:
            ct.LTI.__init__(self, inputs=inputs, outputs=outputs, states=None, name=name, dt=0)
        except (ValueError, TypeError) as error:
            raise InputError(f"name, inputs or outputs cannot be used: {error}") from None

    @classmethod
    def _of(
        cls: type[_Self],
        core: Realization,
        inputs: Any = None,
        outputs: Any = None,
        name: str | None = None,
    ) -> _Self:
        """Return a new system around `core`."""
        system = cls.__new__(cls)
        system._assign(core, inputs, outputs, name)
        return system

    @property
    def _realization(self) -> Realization:
        """The realization, for all code that takes it to be real."""
        if not self._core.is_real:
            raise InputError(
                "this system has complex coefficients, from a complex coupling parameter; it "
                "offers evaluation, poles, spectral_abscissa, is_stable and hinfnorm only, so "
                "use a real parameter or the network's full_system()"
            )
        return self._core


def _labels(labels: Any, count: int, argument: str) -> Any:
    """Check labels against the number of signals. One name for several is a base name."""
    if labels is None or (isinstance(labels, int) and labels == count):
        return count
    if isinstance(labels, str):
        return [labels] if count == 1 else [f"{labels}[{i}]" for i in range(count)]
    names = list(labels) if hasattr(labels, "__iter__") else [labels]
    if len(names) != count or len(set(names)) != count or not all(type(n) is str for n in names):
        raise InputError(f"{argument} is {labels!r:.80}; give {count} different names")
    return names
