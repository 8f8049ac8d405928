"""Frequency responses and their plots, under python-control's names."""

import numbers
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._engines.curve import longest_delay, unwrapped_phase
from .._engines.grids import resolving_grid
from .._engines.scales import Reach, features
from .._ground import connect
from .._ground.checks import real_array, whole_number
from .._ground.errors import AccuracyWarning, IllPosedError, InputError, InputTypeError, warn
from .._ground.evaluation import Evaluator
from .._ground.linalg import EPS
from .._ground.realization import Realization, static_gain
from .._plots.frequency import (
    DelayResponseData,
    DelayResponseList,
    draw_bode,
    draw_nichols,
    for_display,
)
from .base import SystemBase
from .margins import loop_margins
from .operations import Operand, close, multiply
from .reading import has_delays, listed, native, realization_of, require_siso, single

#: A pole or a zero below this fraction of the fastest does not widen the default range.
SLOW_RTOL = 1e-7
#: A Nichols chart by default ends where the longest delay has turned the phase this often.
NICHOLS_TURNS = 2


def read_frequencies(
    omega: Any, omega_limits: Any, omega_num: Any
) -> tuple[np.ndarray | None, np.ndarray | None, int | None]:
    """Return the rising frequencies, the limits and the count; each is None if not given."""
    if omega_limits is None and isinstance(omega, list | tuple) and len(omega) == 2:
        omega, omega_limits = None, omega
    count = None if omega_num is None else whole_number(omega_num, "omega_num", least=1)
    if omega is not None:
        if omega_limits is not None:
            warn("omega and omega_limits both specified; ignoring limits", UserWarning)
        return read_points(omega), None, count
    if omega_limits is None:
        return None, None, count
    limits = real_array(omega_limits, "omega_limits")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise InputError(
            f"the frequency limits are {omega_limits!r:.60}; give two positive ones, the lower "
            "first (a list of two frequencies means limits, and an array means points)"
        )
    return None, limits, count


def read_points(omega: Any) -> np.ndarray:
    """Return the frequencies in rising order."""
    points = np.atleast_1d(real_array(omega, "omega"))
    if points.ndim > 1 or not len(points):
        raise InputError(f"omega has shape {points.shape}; give a 1-D array of frequencies")
    return np.sort(points)


def _default_limits(systems: list[Any], cores: list[Realization], hertz: Any) -> np.ndarray:
    """Return whole decades, one beyond every pole, zero and inverse delay."""
    rates = [features(core, SLOW_RTOL) for core in cores]
    for sys in systems:
        if realization_of(sys) is None:
            own = ct.frequency_response(sys).omega
            rates.append(np.array([10 * own[own > 0].min(), own.max() / 10]))
    unit = 2 * np.pi if hertz else 1.0
    decades = np.log10(np.concatenate(rates) / unit)
    periphery = ct.config.defaults["freqplot.feature_periphery_decades"]
    return unit * 10 ** np.rint([decades.min() - periphery, decades.max() + periphery])


def _grid(
    systems: list[Any],
    request: tuple[Any, Any, Any],
    hertz: Any,
    *,
    more: tuple[Realization, ...] = (),
    turns: float = np.inf,
) -> np.ndarray:
    """Return the frequencies that were asked for, or ones that resolve all these systems."""
    points, limits, count = read_frequencies(*request)
    if points is not None:
        return points
    cores = [core for core in (*map(realization_of, systems), *more) if core is not None]
    if limits is None:
        low, high = _default_limits(systems, cores, hertz)
        if np.isfinite(turns):
            high = min(high, 2 * np.pi * turns / max(max(map(longest_delay, cores)), EPS / high))
    else:
        low, high = limits
    finer: list[np.ndarray] = []
    reached = high
    for core in cores if count is None else ():
        own, top = resolving_grid(core, low, reached)
        finer, reached = [*finer, own], min(reached, top)
    if limits is None:
        high = reached
        low = min([own[0] for own in finer if len(own) and own[0] < high / 100], default=low)
    elif reached < high:
        warn(
            f"above {reached:.3g} rad per time unit the delays turn the phase too fast for the "
            "grid, so a ripple of the gain is not resolved there; lower the upper limit",
            AccuracyWarning,
        )
    base = np.geomspace(low, high, count or ct.config.defaults["freqplot.number_of_samples"])
    grid = np.unique(np.concatenate([base, *finer]))
    return grid[(grid >= low) & (grid <= high)]


def _with_true_phase(response: Any, core: Realization | None) -> Any:
    """Return the response as one that can tell its phase and margins from the model."""
    if core is not None:
        response.__class__ = DelayResponseData
        response._delayed = core.nchannels > 0
        response._unwrap, response._margins = (
            partial(unwrapped_phase, core),
            partial(loop_margins, core),
        )
    return response


def response_at(sys: SystemBase, omega: np.ndarray, squeeze: bool | None) -> Any:
    """Return the response of a delay system at these frequencies."""
    response = ct.FrequencyResponseData(
        sys(1j * omega, squeeze=False),
        omega,
        return_magphase=True,
        squeeze=squeeze,
        dt=0,
        sysname=sys.name,
        inputs=sys.input_labels,
        outputs=sys.output_labels,
    )
    return _with_true_phase(response, sys._realization)


def _responses(
    systems: list[Any],
    request: tuple[Any, Any, Any],
    hertz: Any,
    squeeze: bool | None = None,
    turns: float = np.inf,
) -> Any:
    """Return the response of each system, on one grid."""
    if not any(map(has_delays, systems)):
        return ct.frequency_response(systems, *request, Hz=hertz, squeeze=squeeze)
    grid = _grid(systems, request, hertz, turns=turns)
    chosen = request[0] is None and request[1] is None
    responses = DelayResponseList()
    for sys in systems:
        own = grid
        if chosen and isinstance(sys, ct.FrequencyResponseData):
            own = sys.omega
        elif chosen and sys.isdtime(strict=True):
            own = grid[grid < np.pi / sys.dt]
        response = sys.frequency_response(own, squeeze=squeeze)
        responses.append(_with_true_phase(response, realization_of(sys)))
    return responses


def frequency_response(
    sysdata: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: int | None = None,
    Hz: bool | None = None,
    squeeze: bool | None = None,
) -> Any:
    """Return ``G(j omega)``, by default on a grid that resolves the delays.

    Parameters
    ----------
    sysdata : system or list of systems
    omega : array_like, optional
        The frequencies, in rad per time unit. A list or tuple of two means `omega_limits`.
    omega_limits : pair of float, optional
        By default a decade beyond every pole, zero and inverse delay.
    omega_num : int, optional
        So many logarithmically spaced points. By default points are added to those wherever the
        phase turns by more than half a radian.
    Hz : bool, optional
        Let the default limits be whole decades in hertz.
    squeeze : bool, optional
        As in `control.frequency_response`.

    Returns
    -------
    FrequencyResponseData, or a list of them
        Its `phase` lies between -pi and pi, as in python-control. For a `DelaySystem` it also has
        `unwrapped_phase`, continued from frequency zero, which is what its `plot` draws.

    Examples
    --------
    >>> G = nd.delay(1) * ct.tf(1, [1, 1])
    >>> response = nd.frequency_response(G, np.array([10, 100]))
    >>> np.degrees(response.unwrapped_phase).round()
    array([ -657., -5819.])
    """
    responses = _responses(
        listed(sysdata, "sysdata"), (omega, omega_limits, omega_num), Hz, squeeze
    )
    return responses if isinstance(sysdata, list | tuple) else responses[0]


def _to_draw(data: Any, request: tuple[Any, Any, Any], compute: Any) -> list[Any]:
    """Return the responses among `data` as they are, and `compute` those of the systems."""
    items = listed(data, "data")
    systems = [item for item in items if not isinstance(item, ct.FrequencyResponseData)]
    if not systems and (request[0] is not None or request[2] is not None):
        warn("omega and omega_num are ignored when response data is given", UserWarning)
    computed = iter(compute(systems) if systems else ())
    return [
        item if isinstance(item, ct.FrequencyResponseData) else next(computed) for item in items
    ]


def bode_plot(
    data: Any,
    omega: Any = None,
    *fmt: Any,
    omega_limits: Any = None,
    omega_num: int | None = None,
    **kwargs: Any,
) -> Any:
    """Draw ``|G(j omega)|`` and its true phase, whatever the grid.

    The phase is continued from frequency zero, where ``c s^k`` has ``90 k`` degrees, less 180 if
    ``c < 0``. Poles and zeros on the axis are passed on their right.

    Parameters
    ----------
    data : system, frequency response, or a list of them
    omega, omega_limits, omega_num : optional
        As in `frequency_response`.
    *fmt, **kwargs
        As in `control.bode_plot`. With `display_margins` the margins are those of `margin`.

    Returns
    -------
    ControlPlot

    Examples
    --------
    >>> plot = nd.bode_plot(nd.delay(100) * ct.tf(1, [1, 1]), np.array([0.1, 1, 10]))
    >>> plot.lines[1, 0][0].get_ydata().round()
    array([  -579.,  -5775., -57380.])
    """
    request = omega, omega_limits, omega_num
    hertz = kwargs.get("Hz", ct.config.defaults["freqplot.Hz"])
    responses = _to_draw(data, request, lambda systems: _responses(systems, request, hertz))
    return draw_bode(responses, *fmt, omega_limits=_axis_limits(omega_limits, hertz), **kwargs)


def _axis_limits(omega_limits: Any, hertz: Any) -> Any:
    """Return limits in rad per time unit in the unit of the axis."""
    limits = read_frequencies(None, omega_limits, None)[1]
    return limits / (2 * np.pi) if hertz and limits is not None else limits


def nichols_plot(
    data: Any,
    omega: Any = None,
    *fmt: Any,
    omega_limits: Any = None,
    omega_num: int | None = None,
    **kwargs: Any,
) -> Any:
    """Draw ``20 log10 |L(j omega)|`` against the true phase.

    Parameters
    ----------
    data : SISO system, frequency response, or a list of them
    omega, omega_limits, omega_num : optional
        As in `frequency_response`. By default the curve ends where the longest delay has turned
        the phase twice, or at twice the last gain crossover.
    *fmt, **kwargs
        As in `control.nichols_plot`.

    Returns
    -------
    ControlPlot

    Examples
    --------
    >>> plot = nd.nichols_plot(nd.delay(1) * ct.tf(0.5, [1, 0]))
    """
    request = omega, omega_limits, omega_num
    for item in listed(data, "data"):
        require_siso(item, "a Nichols chart")

    def compute(systems: list[Any]) -> Any:
        turns = float(NICHOLS_TURNS)
        if omega is None and omega_limits is None:
            for sys in filter(has_delays, systems):
                core = sys._realization
                crossover = Reach(core, features(core))(1.0)
                turns = max(turns, crossover * longest_delay(core) / np.pi)
        return _responses(systems, request, None, turns=turns)

    return draw_nichols(_to_draw(data, request, compute), *fmt, **kwargs)


def _singular_values(response: Any) -> Any:
    """Return the singular values of a frequency response; at a pole they are infinite."""
    values = response.frdata.transpose(2, 0, 1)
    finite = np.isfinite(values).all(axis=(1, 2))
    sigma = np.full((len(values), min(values.shape[1:])), np.inf)
    sigma[finite] = np.linalg.svd(values[finite], compute_uv=False)
    # Only python-control can make a result that unpacks as singular values, so fill one in.
    blank = ct.ss([], [], [], np.eye(sigma.shape[1]), response.dt)
    result = ct.singular_values_response(blank, np.zeros(1))
    result.frdata, result.omega = sigma.T[:, None].astype(complex), response.omega
    result.sysname, result.title = response.sysname, f"Singular values for {response.sysname}"
    return result


def singular_values_response(
    sysdata: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: int | None = None,
    Hz: bool = False,
) -> Any:
    """Return the singular values of ``G(j omega)``, largest first.

    Parameters
    ----------
    sysdata, omega, omega_limits, omega_num, Hz
        As in `frequency_response`.

    Returns
    -------
    FrequencyResponseData, or a list of them
        It unpacks as ``sigma, omega``.

    Examples
    --------
    >>> sigma, omega = nd.singular_values_response(nd.delay(1) * np.array([[3, 4]]), [1.0])
    >>> sigma.real.round(9)
    array([[5.]])
    """
    request = omega, omega_limits, omega_num
    systems = listed(sysdata, "sysdata")
    if not any(map(has_delays, systems)):
        return ct.singular_values_response(sysdata, *request, Hz=Hz)
    results = ct.FrequencyResponseList()
    results.extend(map(_singular_values, _responses(systems, request, Hz)))
    return results if isinstance(sysdata, list | tuple) else results[0]


def singular_values_plot(
    data: Any,
    omega: Any = None,
    *fmt: Any,
    omega_limits: Any = None,
    omega_num: int | None = None,
    **kwargs: Any,
) -> Any:
    """Draw the singular values of ``G(j omega)``.

    Parameters
    ----------
    data : system, result of `singular_values_response`, or a list of them
    omega, omega_limits, omega_num : optional
        As in `frequency_response`.
    *fmt, **kwargs
        As in `control.singular_values_plot`.

    Returns
    -------
    ControlPlot

    Examples
    --------
    >>> plot = nd.singular_values_plot(nd.feedback(nd.delay(1) * ct.tf(1, [1, 0])))
    """
    request = omega, omega_limits, omega_num
    responses = _to_draw(data, request, lambda systems: singular_values_response(systems, *request))
    shown = [
        for_display(item if item.plot_type == "svplot" else _singular_values(item))
        for item in responses
    ]
    limits = _axis_limits(omega_limits, kwargs.get("Hz", ct.config.defaults["freqplot.Hz"]))
    return ct.singular_values_plot(shown, None, *fmt, omega_limits=limits, **kwargs)


def gangof4_response(
    P: Any,
    C: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: int | None = None,
    Hz: bool = False,
) -> Any:
    """Return ``[[P C, P], [C, 1]] / (1 + P C)``, the four responses of a loop.

    Parameters
    ----------
    P, C : SISO system
        The plant and the controller, which may be a number or an ideal PID.
    omega, omega_limits, omega_num, Hz : optional
        As in `frequency_response`.

    Returns
    -------
    FrequencyResponseData

    Examples
    --------
    >>> gang = nd.gangof4_response(nd.delay(1) * ct.tf(1, [1, 1]), ct.tf([1, 1], [2, 0]))
    >>> gang.frdata.shape[:2]
    (2, 2)
    """
    request = omega, omega_limits, omega_num
    P, C = (ct.tf(x, 1) if isinstance(x, numbers.Real) else x for x in (P, C))
    for sys, argument in ((P, "P"), (C, "C")):
        require_siso(single(sys, argument), "the gang of four")
    if not (has_delays(P) or has_delays(C)):
        return ct.gangof4_response(native(P), native(C), *request, Hz=Hz)
    plant, controller = Operand.of(P, "P"), Operand.of(C, "C")
    loop, one = Operand(multiply(plant, controller)), Operand(static_gain(np.eye(1)))
    complement, sensitivity = close(loop, one, -1), close(one, loop, -1)
    grid = _grid([P, C], request, Hz, more=(sensitivity,))
    s, t = (Evaluator(core)(1j * grid)[:, 0, 0] for core in (sensitivity, complement))
    try:
        mixed = close(plant, controller, -1), close(controller, plant, -1)
    except IllPosedError:  # an ideal PID makes one of them improper
        whole, (ps, cs) = None, (sys(1j * grid, squeeze=False)[0, 0] * s for sys in (P, C))
    else:
        whole = connect.block_matrix([[complement, mixed[0]], [mixed[1], sensitivity]])
        ps, cs = (Evaluator(core)(1j * grid)[:, 0, 0] for core in mixed)
    name = f"P={P.name}, C={C.name}"
    response = ct.FrequencyResponseData(
        np.array([[t, ps], [cs, s]]),
        grid,
        outputs=["y", "u"],
        inputs=["r", "d"],
        title=f"Gang of Four for {name}",
        sysname=name,
        plot_phase=False,
    )
    return _with_true_phase(response, whole)


def gangof4_plot(
    *args: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: int | None = None,
    Hz: bool = False,
    **kwargs: Any,
) -> Any:
    """Draw the gains of ``[[P C, P], [C, 1]] / (1 + P C)``.

    Parameters
    ----------
    *args : ``P, C``, or ``P, C, omega``, or a result of `gangof4_response`
    omega, omega_limits, omega_num, Hz : optional
        As in `frequency_response`.
    **kwargs
        As in `bode_plot`.

    Returns
    -------
    ControlPlot

    Examples
    --------
    >>> plot = nd.gangof4_plot(nd.delay(1) * ct.tf(1, [1, 1]), ct.tf([1, 1], [2, 0]))
    """
    if len(args) == 1 and isinstance(args[0], ct.FrequencyResponseData):
        return bode_plot(args[0], omega, omega_limits=omega_limits, Hz=Hz, **kwargs)
    if len(args) not in (2, 3):
        raise InputTypeError(f"there are {len(args)} arguments; give a plant and a controller")
    omega = args[2] if len(args) == 3 else omega
    response = gangof4_response(args[0], args[1], omega, omega_limits, omega_num, Hz)
    return draw_bode([response], Hz=Hz, **kwargs)
