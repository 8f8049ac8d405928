"""The roots right of a line, against tdscontrol and tdcpy (the optional extra ``peers``).

The error is the largest Newton step that the determinant of the plain matrices asks of a root,
relative to the root. The note says if a peer finds another number of roots.
"""

import importlib
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import netdelay as nd

from . import cases as published
from .harness import Row, best_time


class Equation:
    """``E x' + sum H_k x'(t - .) = sum A_k x(t - .)``, as each contestant wants it."""

    def __init__(self, a: list, a_delays: list, h: list = (), h_delays: list = (), e: Any = None):
        self.a, self.h = np.array(a, float), np.array(h, float)
        self.a_delays, self.h_delays = np.array(a_delays, float), np.array(h_delays, float)
        self.e = None if e is None else np.array(e, float)
        self.present = np.eye(self.a.shape[1]) if e is None else self.e

    def error(self, roots: np.ndarray) -> float:
        worst = 0.0
        for s in roots:
            weights, neutral = np.exp(-s * self.a_delays), np.exp(-s * self.h_delays)
            matrix = s * self.present - np.tensordot(weights, self.a, 1)
            slope = self.present + np.tensordot(self.a_delays * weights, self.a, 1)
            if len(self.h):
                matrix = matrix + s * np.tensordot(neutral, self.h, 1)
                slope = slope + np.tensordot((1 - s * self.h_delays) * neutral, self.h, 1)
            if np.linalg.slogdet(matrix)[0]:
                worst = max(worst, 1 / abs(np.trace(np.linalg.solve(matrix, slope)) * s))
        return worst

    def ours(self, line: float) -> Callable[[], np.ndarray]:
        extra = {}
        if len(self.h) or self.e is not None:
            extra = {"E": [self.present, *self.h], "E_delays": [0, *self.h_delays]}
        system = nd.DelaySystem.from_matrices(list(self.a), A_delays=self.a_delays, **extra)
        return lambda: system.poles(min_real=line)

    def tdscontrol(self, line: float) -> Callable[[], np.ndarray] | None:
        peer = _optional("tdscontrol")
        if peer is None or len(self.h) or self.e is not None:
            return None
        system = peer.tds([np.asfortranarray(matrix) for matrix in self.a], list(self.a_delays))
        return lambda: np.array(peer.roots(system, line))

    def tdcpy(self, line: float) -> Callable[[], np.ndarray] | None:
        peer, a = _optional("tdcpy"), self.a.transpose(1, 2, 0)
        if peer is None:
            return None
        logging.getLogger("tdcpy").setLevel(logging.CRITICAL)
        if len(self.h):
            system = peer.NDDE(a, self.a_delays, self.h.transpose(1, 2, 0), self.h_delays)
        else:
            system = (
                peer.RDDE(a, self.a_delays)
                if self.e is None
                else peer.DDAE(a, self.a_delays, self.e)
            )
        return lambda: peer.roots(system, r=line)[0]


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _compare(
    job: str, equation: Equation, line: float, targets: dict[str, float] | None = None
) -> list[Row]:
    """Return a row for each peer with a target, or else one for the faster peer."""
    ours, roots = best_time(equation.ours(line))
    error, rows = equation.error(roots), []
    for name in ("tdscontrol", "tdcpy"):
        peer_job = getattr(equation, name)(line)
        if peer_job is None:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peer, found = best_time(peer_job, budget=2)
        found = found[found.real >= line]
        note = f"{len(roots)} roots" + (
            f"; the peer {len(found)}" if len(found) != len(roots) else ""
        )
        target = targets[name] if targets else 1
        rows.append(Row(job, ours, name, peer, error, equation.error(found), target, note))
    if not rows:
        return [Row(job, ours, our_error=error, note=f"{len(roots)} roots; no peer is installed")]
    return rows if targets else [min(rows, key=lambda row: row.peer)]


def _cart_equation() -> Equation:
    """Return the closed loop at lambda = 1, from the plant's and the controller's matrices."""
    plant = nd.examples.cart_pendulum().subsystem.pade(0)
    k = nd.examples.cart_pendulum_controller()
    push, y = plant.B[:, 3:], plant.C[3:]
    terms = np.zeros((4, 6, 6))
    terms[0, :4, :4] = plant.A + plant.B[:, 2:3] @ plant.C[2:3]
    terms[0, 4:] = np.hstack([k.B[:, :2] @ y, k.A])
    terms[1, :4] = push @ np.hstack([k.D[:, :2] @ y, k.C])
    terms[2, 4:, :4] = k.B[:, 2:] @ y
    terms[3, :4, :4] = push @ k.D[:, 2:] @ y
    return Equation(terms, [0, 0.1, 0.2, 0.3])


def _from_terms(data: dict) -> Equation:
    a, h = (published.merged(data.get(key, [])) for key in "AH")
    a.setdefault(0.0, 0 * next(iter(a.values())))
    order = sorted(a)
    return Equation([a[delay] for delay in order], order, list(h.values()), list(h), data.get("E"))


def _closed(plant: dict, controller: dict) -> Equation:
    """Return the loop as a retarded equation; with ``D22``, keep ``y`` as an unknown."""
    k = published.controller(controller)
    a, b, c, d = (published.merged(plant.get(key, [])) for key in ("A", "B2", "C2", "D22"))
    n, p = len(next(iter(a.values()))), k.ninputs
    size = n + k.nstates
    law, terms = np.hstack([np.zeros((k.noutputs, n)), k.C, k.D]), {}

    def add(delay: float, rows: slice, matrix: np.ndarray) -> None:
        term = terms.setdefault(round(delay, 12), np.zeros((size + p, size + p)))
        term[rows, : matrix.shape[1]] += matrix

    add(0.0, slice(n, size), np.hstack([np.zeros((k.nstates, n)), k.A, k.B]))
    for group, rows, right in (
        (a, slice(n), None),
        (b, slice(n), law),
        (c, slice(size, None), None),
        (d, slice(size, None), law),
    ):
        for delay, matrix in group.items():
            add(delay, rows, matrix if right is None else matrix @ right)
    if d:
        terms[0.0][size:, size:] -= np.eye(p)
        return Equation(
            [terms[t] for t in sorted(terms)], sorted(terms), e=np.diag([1.0] * size + [0.0] * p)
        )
    products = [{"delay": t, "matrix": m[:size, :size]} for t, m in terms.items()]
    products += [
        {"delay": t + u, "matrix": m[:size, size:] @ other[size:, :size]}
        for t, m in terms.items()
        for u, other in terms.items()
    ]
    return _from_terms({"A": [term for term in products if term["matrix"].any()]})


def _published(path: str) -> list[tuple[str, Equation, float]]:
    """Return each system of the file, with a line that has some of its roots on the right."""
    data = {name: case["system"] for name, case in published.load(path).items()}
    jobs = [
        ("verheyden2008", _from_terms(data["verheyden2008"]), -1.5),
        ("wind tunnel", _from_terms(data["mazanti2021_wind_tunnel"]), -7.0),
        ("manual 2.6, neutral", _from_terms(data["manual_2_6_neutral"]), -0.25),
        ("sensitive norm, descriptor", _from_terms(data["gumussoy_michiels_sensitive_norm"]), -0.1),
    ]
    for group in ("delay_windows", "pietools_hinf_norms"):
        jobs += [(name, _from_terms(system), -2.0) for name, system in data[group].items()]
    loops = {
        "manual 2.9, neutral": (data["manual_2_9_closed_loop"], -2.0),
        "vanbiervliet2008": (data["vanbiervliet2008_third_order"], -0.8),
        "scalar design": (data["gumussoy_michiels_small_designs"]["scalar"], -2.0),
        "Wood-Berry": (data["wood_berry_blt"], -0.5),
    }
    jobs += [
        (name, _closed(d["plant"], d["controller"]), line) for name, (d, line) in loops.items()
    ]
    for name, case in data["gumussoy_michiels_benchmarks_P1_P5"].items():
        jobs.append(
            (
                name,
                _closed(
                    case["plant"], case["controllers_by_order"][max(case["controllers_by_order"])]
                ),
                -2.0,
            )
        )
    structured = data["dileep_structured"]
    jobs += [
        (name, _closed(structured["plant"], k), -1.0)
        for name, k in structured["controllers"].items()
    ]
    return jobs


def run(cases: str | None = None) -> list[Row]:
    targets = {"tdscontrol": 0.1, "tdcpy": 0.02}
    rows = _compare("Cart-pendulum roots right of -5", _cart_equation(), -5.0, targets)
    for name, equation, line in _published(cases) if cases else []:
        rows += _compare(f"{name}, right of {line:g}", equation, line)
    rng = np.random.default_rng(0)
    for n in (5, 10, 20, 50, 100):
        a = rng.standard_normal((3, n, n)) / np.sqrt(n)
        a[0] -= np.eye(n)
        rows += _compare(f"Random, {n} states, right of -1", Equation(a, [0, 0.4, 1]), -1.0)
    return rows
