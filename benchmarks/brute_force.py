"""A design's norm and stability from the plain matrices, with no code of netdelay."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from .cases import Data, merged

OMEGA = np.unique(np.append(np.linspace(0, 300, 30_001), np.geomspace(1e-6, 1e7, 13_001)))


def _sum(plant: Data, key: str, s: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    terms = merged(plant.get(key, [])).items()
    return sum((m * np.exp(-s * delay) for delay, m in terms), np.zeros((len(s), *shape)))


def _loop(plant: Data, k, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain, and the characteristic function over that of the feedthrough loop."""
    s, (nu, ny) = 1j * omega[:, None, None], k.D.shape
    n, q = len(plant["A"][0]["matrix"]), k.nstates
    nw, nz = len(plant["B1"][0]["matrix"][0]), len(plant["C1"][0]["matrix"])
    x, xi, u, y = np.split(np.eye(n + q + nu + ny), np.cumsum([n, q, nu]))
    through = _sum(plant, "D22", s, (ny, nu))
    matrix = (
        x.T
        @ ((s * np.eye(n) - _sum(plant, "A", s, (n, n))) @ x - _sum(plant, "B2", s, (n, nu)) @ u)
        + xi.T @ ((s * np.eye(q) - k.A) @ xi - k.B @ y)
        + u.T @ (u - k.C @ xi - k.D @ y)
        + y.T @ (y - _sum(plant, "C2", s, (ny, n)) @ x - through @ u)
    )
    b = x.T @ _sum(plant, "B1", s, (n, nw)) + y.T @ _sum(plant, "D21", s, (ny, nw))
    c = _sum(plant, "C1", s, (nz, n)) @ x + _sum(plant, "D12", s, (nz, nu)) @ u
    transfer = c @ np.linalg.solve(matrix, b) + _sum(plant, "D11", s, (nz, nw))
    if np.abs(np.linalg.eigvals(through @ k.D)).max() >= 1:
        return np.full(len(s), np.inf), np.ones(len(s))
    characteristic = np.linalg.det(matrix) / np.linalg.det(np.eye(ny) - through @ k.D)
    return np.linalg.norm(transfer, 2, axis=(1, 2)), characteristic / (1 + 1j * omega) ** (n + q)


def _peak(gain: Callable[[float], float], omega: np.ndarray, gains: np.ndarray) -> float:
    """Return the highest of the sampled gains, after refining their twenty highest peaks."""
    peaks = 1 + np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:]))
    refined = [
        minimize_scalar(lambda w: -gain(w), bounds=omega[[i - 1, i + 1]])
        for i in peaks[np.argsort(-gains[peaks])[:20]]
    ]
    return max([gains.max(), *(-found.fun for found in refined)])


def norm(plant: Data, k) -> float:
    """Return the highest gain on a dense grid, refined; infinite if the winding number is not 0."""
    omega = np.append(OMEGA, np.geomspace(2e7, 1e13, 200))
    gains, values = _loop(plant, k, omega)
    for _ in range(30):
        rough = np.abs(np.angle(values[1:] / values[:-1])) > 0.5
        if not rough.any() or len(omega) > 2_000_000:
            break
        new = (omega[:-1] + omega[1:])[rough] / 2
        order = np.argsort(np.append(omega, new))
        omega, gains, values = (
            np.append(*pair)[order]
            for pair in zip((omega, gains, values), (new, *_loop(plant, k, new)), strict=True)
        )
    if abs(np.angle(values[1:] / values[:-1]).sum()) > 1 or np.isinf(gains).any():
        return np.inf
    return _peak(lambda w: _loop(plant, k, np.array([w]))[0][0], omega, gains)


def platoon_norm(gain: np.ndarray, size: int) -> float:
    """Return the peak of the default platoon, with a communication delay of 0.1."""
    own, ahead = np.eye(size), np.eye(size, k=-1)

    def at(omega: float) -> float:
        s, zero = 1j * omega, np.zeros((size, size))
        # Each signal is a matrix over the positions and the disturbances.
        p, w = np.hstack([own, zero]), np.hstack([zero, own])
        e, a, late = (ahead - own) @ p, s**2 * p - w, np.exp(-0.3 * s) * p
        u, heard = np.tensordot(gain.reshape(2, 5), [e, s * e, a, late, s * late], 1)
        u = u + np.exp(-0.1 * s) * ahead @ heard
        balance = (0.2 * s + 1) * a - np.exp(-0.1 * s) * u
        solution = np.vstack([-np.linalg.solve(balance[:, :size], balance[:, size:]), own])
        return np.linalg.norm(np.vstack([e, 0.5 * u]) @ solution, 2)

    omega = np.union1d(np.geomspace(1e-3, 1e3, 300), np.linspace(0, 60, 1201))
    return _peak(at, omega, np.array([at(frequency) for frequency in omega]))
