"""Every analysis case of a file of published results, against its recomputed value.

The stored controllers are analysed with each norm engine. An error is relative, unless the
value is zero; of several values, the row shows the largest.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import netdelay as nd

from .cases import Data, closed_loop, controller, load, network, plant, system
from .harness import Row, best_time

ENGINES = ("adaptive", "level-set", "stability-radius", "certified")
#: A row with a larger error is marked as wrong.
RTOL = 1e-6


def _row(job: str, compute: Callable[[], Any], expected: Any, note: str = "") -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, found = best_time(compute, repeat=1)
    found, expected = np.asarray(found), np.asarray(expected)
    error = np.inf
    if found.shape == expected.shape:
        error = float((np.abs(found - expected) / np.where(expected, np.abs(expected), 1)).max())
    notes = [note, *sorted({w.category.__name__ for w in caught}), "" if error <= RTOL else "WRONG"]
    return Row(job, seconds, our_error=error, note="; ".join(filter(None, notes)))


def _points(roots: list[Data]) -> list[complex]:
    return [complex(root["re"], root["im"]) for root in roots]


def _upper_roots(model: nd.DelaySystem, count: int, **options: Any) -> np.ndarray:
    roots = model.poles(count=2 * count, **options)
    return roots[roots.imag >= 0][:count]


def _norms(name: str, model: Any, norm: float, note: str = "", **options: Any) -> Iterator[Row]:
    def compute(engine: str) -> float:
        result = model.hinfnorm(engine=engine, **options)
        below = result.upper_bound is not None and result.upper_bound < norm * (1 - 1e-12)
        return np.nan if below else result.value

    for engine in ENGINES:
        yield _row(f"{name}: norm, {engine}", lambda e=engine: compute(e), norm, note)


def _design(name: str, model: Any, known: Data, note: str = "", **options: Any) -> Iterator[Row]:
    yield _row(f"{name}: abscissa", model.spectral_abscissa, known["abscissa"])
    yield from _norms(name, model, known["norm"], note, **options)


def verheyden2008(data: Data, known: Data) -> Iterator[Row]:
    model, roots = system(data), _points(known["rightmost_upper_half_plane"])
    yield _row("abscissa", model.spectral_abscissa, known["spectral_abscissa"])
    yield _row("rightmost roots", lambda: _upper_roots(model, len(roots)), roots)
    for line, count in known["count_re_ge"].items():
        yield _row(
            f"roots right of {line}", lambda x=line: len(model.poles(min_real=float(x))), count
        )


def mazanti2021_wind_tunnel(data: Data, known: Data) -> Iterator[Row]:
    def cluster() -> tuple[int, complex]:
        roots = system(data).poles(min_real=-9)
        near = roots[np.abs(roots + 6) < 3]
        return len(near), near.mean()

    yield _row(
        "count and mean of a cluster", cluster, (known["count_in_disc"], known["cluster_mean"])
    )


def manual_2_6_neutral(data: Data, known: Data) -> Iterator[Row]:
    yield _row("strong abscissa", system(data).spectral_abscissa, known["strong_spectral_abscissa"])
    roots = known["rightmost_with_imag_below_500_by_second_delay"]
    for delay, root in roots.items():
        first, second = data["H"]
        model = system(data | {"H": [first, second | {"delay": float(delay)}]})
        yield _row(
            f"rightmost root, second delay {delay}",
            lambda model=model: _upper_roots(model, 1, max_imag=500),
            _points([root]),
        )
    nominal = system(data)
    yield _row(
        "nominal abscissa", lambda: nominal.spectral_abscissa(strong=False), roots["2"]["re"]
    )


def manual_2_9_closed_loop(data: Data, known: Data) -> Iterator[Row]:
    model, roots = closed_loop(data["plant"], data["controller"]), _points(known["rightmost"])
    yield _row("abscissa", model.spectral_abscissa, known["spectral_abscissa"])
    yield _row("rightmost roots", lambda: _upper_roots(model, len(roots)), roots)


def vanbiervliet2008_third_order(data: Data, known: Data) -> Iterator[Row]:
    yield _row("open loop", plant(data["plant"]).spectral_abscissa, known["open_loop"])
    model = closed_loop(data["plant"], data["controller"])
    yield _row("rounded gain", model.spectral_abscissa, known["with_rounded_gain"])


def delay_windows(data: Data, known: Data) -> Iterator[Row]:
    for name in data:
        model, top = system(data[name]), known[name]["searched_up_to"]
        yield _row(
            name,
            lambda m=model, t=top: m.stable_delay_intervals(t),
            known[name]["stable_intervals"],
        )


def pietools_hinf_norms(data: Data, known: Data) -> Iterator[Row]:
    for name in data:
        yield from _design(name, system(data[name]), known[name])


def gumussoy_michiels_sensitive_norm(data: Data, known: Data) -> Iterator[Row]:
    yield from _norms("strong", system(data), known["strong_norm"])
    yield from _norms("exact delays", system(data), known["norm_and_frequency"][0], strong=False)
    present, first, second = data["A"]
    moved = system(data | {"A": [present, first | {"delay": 0.99}, second]})
    peak, frequency = known["first_delay_0_99_peak_below_300"]
    yield _row("gain with a delay of 0.99", lambda: abs(moved(1j * frequency)), peak)


def h2_norms(data: Data, known: Data) -> Iterator[Row]:
    for name in data:
        yield _row(f"{name}: H2 norm", system(data[name]).h2norm, known[name]["norm"])


def gumussoy_michiels_benchmarks_P1_P5(data: Data, known: Data) -> Iterator[Row]:
    # The recomputed norms are those at the exact delays. Where two paths of equal total delay
    # cancel, as in P5, the strong norm is higher.
    for name, entry in data.items():
        for order, gains in entry["controllers_by_order"].items():
            model = closed_loop(entry["plant"], gains)
            yield from _design(f"{name}, order {order}", model, known[name][order], strong=False)


def gumussoy_michiels_small_designs(data: Data, known: Data) -> Iterator[Row]:
    for name, entry in data.items():
        yield from _design(name, closed_loop(entry["plant"], entry["controller"]), known[name])


def dileep_structured(data: Data, known: Data) -> Iterator[Row]:
    for name, gains in data["controllers"].items():
        yield from _design(name, closed_loop(data["plant"], gains), known[name])


def dileep_network_ring5(data: Data, known: Data) -> Iterator[Row]:
    stored = network(data).close_loop(controller(data["controller"]))
    yield from _design("stored gain", stored, known["stored_gain"])
    yield from _design("stored gain, full network", stored.full_system(), known["stored_gain"])
    yield from _design("best gain", network(data).close_loop(known["gain"]), known["gain_result"])


def integrator_loop_step(data: Data, known: Data) -> Iterator[Row]:
    model, times = system(data), np.arange(0, max(known["t"]) + 0.25, 0.5)
    at = np.searchsorted(times, known["t"])
    yield _row("step response", lambda: nd.step_response(model, times).outputs[at], known["y"])
    yield _row("rightmost root", lambda: _upper_roots(model, 1), _points([known["rightmost_root"]]))


def wood_berry_blt(data: Data, known: Data) -> Iterator[Row]:
    loop = plant(data["plant"]) * controller(data["controller"])
    sensitivity = nd.feedback(np.eye(2), loop, sign=1)
    peak = {"abscissa": known["abscissa"], "norm": known["sensitivity_peak"]}
    yield from _design("sensitivity", sensitivity, peak)
    a, b, c, d = (sensitivity[i, j] for i in range(2) for j in range(2))
    modulus = 10 ** (known["biggest_log_modulus_dB"] / 20)
    yield _row("biggest log modulus", lambda: (1 - a * d + b * c).hinfnorm().value, modulus)


#: Each is named as its case in the file.
CHECKS = [
    verheyden2008,
    mazanti2021_wind_tunnel,
    manual_2_6_neutral,
    manual_2_9_closed_loop,
    vanbiervliet2008_third_order,
    delay_windows,
    pietools_hinf_norms,
    gumussoy_michiels_sensitive_norm,
    h2_norms,
    gumussoy_michiels_benchmarks_P1_P5,
    gumussoy_michiels_small_designs,
    dileep_structured,
    dileep_network_ring5,
    integrator_loop_step,
    wood_berry_blt,
]


def run(cases: str | None = None) -> list[Row]:
    """Return one row for each value that the file at the path `cases` lets us check."""
    if cases is None:
        return [Row("Published cases", 0.0, note="skipped: give --cases")]
    checks, rows = {check.__name__: check for check in CHECKS}, []
    for name, case in load(cases).items():
        if name not in checks:
            rows.append(Row(name, 0.0, note="skipped: no check is known for this case"))
            continue
        for row in checks[name](case["system"], case["recomputed"]):
            row.job = f"{name}, {row.job}"
            rows.append(row)
    return rows
