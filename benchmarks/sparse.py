"""The rightmost roots of a delayed heat equation with 10,000 states."""

import tracemalloc

import numpy as np
from scipy import sparse
from scipy.special import lambertw

import netdelay as nd

from .harness import Row, best_time

SIZE, DIFFUSIVITY, GAIN, COUNT = 10_000, 0.05, -2.0, 10


def _heat_equation() -> nd.DelaySystem:
    """Return ``u_t = DIFFUSIVITY u_xx + GAIN u(t - 1)`` on [0, 1], with its ends held at 0."""
    stencil = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
    matrices = [DIFFUSIVITY * (SIZE + 1) ** 2 * stencil, GAIN * sparse.eye_array(SIZE)]
    return nd.DelaySystem.from_matrices(matrices, A_delays=[0, 1])


def _exact_roots() -> np.ndarray:
    """Return the rightmost roots, mode by mode from the Lambert W function."""
    angles = np.arange(1, 21)[:, None] * np.pi / (2 * SIZE + 2)
    rates = -4 * DIFFUSIVITY * (SIZE + 1) ** 2 * np.sin(angles) ** 2
    roots = (rates + lambertw(GAIN * np.exp(-rates), np.arange(-20, 20))).ravel()
    return roots[np.argsort(-roots.real)][:COUNT]


def _refusal() -> str:
    try:
        _heat_equation().poles(count=COUNT, engine="spectral")
    except nd.SizeError as error:
        return str(error)
    raise AssertionError("the dense engine did not refuse")


def run() -> list[Row]:
    seconds, roots = best_time(lambda: _heat_equation().poles(count=COUNT))
    exact = _exact_roots()
    error = (np.abs(exact[:, None] - roots).min(axis=1) / np.abs(exact)).max()
    tracemalloc.start()
    _heat_equation().poles(count=COUNT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    refusing, message = best_time(_refusal)
    assert "'arnoldi'" in message
    return [
        Row(
            f"The {COUNT} rightmost roots of a heat equation with {SIZE:,} states",
            seconds,
            our_error=float(error),
            note=f"its arrays take at most {peak / 1e6:.0f} MB",
        ),
        Row("The dense engine refuses that system", refusing, note="its error names `'arnoldi'`"),
    ]
