"""A design's norm and stability from the plain matrices, with no code of netdelay."""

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
    peaks = 1 + np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:]))
    refined = [
        minimize_scalar(
            lambda w: -_loop(plant, k, np.array([w]))[0][0], bounds=omega[[i - 1, i + 1]]
        )
        for i in peaks[np.argsort(-gains[peaks])[:20]]
    ]
    return max([gains.max(), *(-found.fun for found in refined)])
