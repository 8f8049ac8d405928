"""A user's names in a plot: matplotlib must show them as they are, and read no formula in them."""

import copy
from typing import Any

import control as ct
import numpy as np


def escaped(text: str) -> str:
    """Return the text so that matplotlib shows it as it is, and reads no formula in it."""
    return text.replace("$", r"\$")


def for_display(result: Any) -> Any:
    """Return a copy of a result object, or of a list of them, with its names escaped."""
    shown = copy.copy(result)
    if isinstance(shown, list):
        shown[:] = map(for_display, shown)
        return shown
    shown.sysname = shown.sysname or getattr(shown, "name", "system")
    for name in ("sysname", "title"):
        if isinstance(getattr(shown, name, None), str):
            setattr(shown, name, escaped(getattr(shown, name)))
    if isinstance(shown, ct.FrequencyResponseData) and shown.plot_type != "svplot":
        shown.set_inputs([escaped(label) for label in shown.input_labels])
        shown.set_outputs([escaped(label) for label in shown.output_labels])
    if isinstance(shown, ct.NyquistResponseData):
        shown.response = np.array(shown.response)  # python-control rescales it in place
    if isinstance(shown, ct.TimeResponseData):
        if not shown.noutputs:  # an equation without outputs is about its states
            shown.y, shown.noutputs, shown.output_labels = shown.x, len(shown.x), shown.state_labels
        for name in ("input_labels", "output_labels", "trace_labels"):
            if getattr(shown, name, None) is not None:
                setattr(shown, name, [escaped(label) for label in getattr(shown, name)])
    return shown


class _Escaping:
    """Stands before a result class of python-control, and changes nothing but its `plot`."""

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Plot the result as python-control does."""
        base: Any = type(self).__bases__[-1]
        return base.plot(for_display(self), *args, **kwargs)


class TimeResponseData(_Escaping, ct.TimeResponseData):
    pass


class TimeResponseList(_Escaping, ct.TimeResponseList):
    pass


class FrequencyResponseData(_Escaping, ct.FrequencyResponseData):
    pass


class FrequencyResponseList(_Escaping, ct.FrequencyResponseList):
    pass


class NyquistResponseData(_Escaping, ct.NyquistResponseData):
    pass


class NyquistResponseList(_Escaping, ct.NyquistResponseList):
    pass


class PoleZeroData(_Escaping, ct.PoleZeroData):
    pass


class PoleZeroList(_Escaping, ct.PoleZeroList):
    pass


_ESCAPING: dict[type, Any] = {kind.__bases__[-1]: kind for kind in _Escaping.__subclasses__()}


def escaping(result: Any) -> Any:
    """Make the `plot` of a new result, or of a list and its items, escape names; return it."""
    if isinstance(result, list):
        kind = _ESCAPING.get(type(result))
        return result if kind is None else kind(map(escaping, result))
    result.__class__ = _ESCAPING.get(type(result), type(result))
    return result
