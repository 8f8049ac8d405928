"""Removal of the states and channels that the inputs do not reach or the outputs do not show.

This is Kalman's reduction with one block for the states and one for each distinct delay. It is
done by elimination, not by rotations: what stays is a subset of the original variables, zeros
stay exact, and a variable goes only if terms cancel, never because it is small.
"""

import numpy as np

from .elimination import cleaned
from .linalg import balancing
from .realization import Realization, distinct_delays

#: A direction is not new if it equals a combination of the known ones to this fraction.
MINIMAL_RTOL = 1e-10


def minimal(system: Realization, rtol: float = MINIMAL_RTOL) -> Realization:
    """Return the part that the inputs reach and the outputs show."""
    reached = split_reachable(system, rtol)[0]
    return split_reachable(reached.transpose(), rtol)[0].transpose()


def hidden_parts(system: Realization) -> list[Realization]:
    """Return what `minimal` removes, as systems without inputs and outputs."""
    reached, unreached = split_reachable(system)
    return [unreached, split_reachable(reached.transpose())[1].transpose()]


def split_reachable(
    system: Realization, rtol: float = MINIMAL_RTOL
) -> tuple[Realization, Realization]:
    """Return the part that the inputs reach, and the rest without inputs and outputs."""
    system = system.to_dense()
    n, size, matrix = system.nstates, system.size, system.matrix
    kept, basis = _reachable_basis(system, rtol)
    gone = np.setdiff1d(np.arange(size), kept)
    if len(gone):
        rows = matrix[np.r_[kept, size : len(matrix)]]
        inner = cleaned(rows[:, :size] @ basis, np.abs(rows[:, :size]) @ np.abs(basis))
        reached = np.hstack([inner, rows[:, size:]])
    else:
        reached = matrix
    rest = matrix[gone][:, gone] - basis[gone] @ matrix[kept][:, gone]
    return (
        Realization(reached, int((kept < n).sum()), system.delays[kept[kept >= n] - n]),
        Realization(rest, int((gone < n).sum()), system.delays[gone[gone >= n] - n]),
    )


def _reachable_basis(system: Realization, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the variables that stay, and the matrix that gives all variables from those."""
    size = system.size
    inner, drive = system.block("xq", "xv"), system.block("xq", "u")
    blocks = np.r_[np.full(system.nstates, -1), distinct_delays(system.delays)[1]]
    scale = balancing(np.abs(inner))
    inner, drive = inner * scale / scale[:, None], drive / scale[:, None]
    moduli = np.abs(inner)

    # The first len(kept) columns of `basis` are the identity in the rows `kept`.
    basis = np.zeros((size, size))
    kept: list[int] = []
    waiting, sizes = drive, np.abs(drive)
    while len(kept) < size:
        known = basis[:, : len(kept)]
        magnitude = sizes + np.abs(known) @ sizes[kept]
        rest = waiting - known @ waiting[kept]
        fresh = np.abs(cleaned(rest, magnitude, rtol))
        alive = fresh.any(axis=0)
        if not alive.any():
            break
        # Take the direction that lost the fewest digits; the others may then prove not to be new.
        peaks, places = fresh.argmax(axis=0), np.arange(len(alive))
        share = fresh[peaks, places] / np.where(alive, magnitude[peaks, places], 1.0)
        column = int(share.argmax())
        pivot = int(peaks[column])
        new = cleaned(rest[:, column], magnitude[:, column]) * (blocks == blocks[pivot])
        new /= new[pivot]
        known[:] = cleaned(known - np.outer(new, known[pivot]), np.abs(known))
        basis[:, len(kept)] = new
        kept.append(pivot)
        waiting = np.column_stack([waiting[:, alive], inner @ new])
        sizes = np.column_stack([sizes[:, alive], moduli @ np.abs(new)])
    order = np.argsort(kept).astype(int)
    stay = np.array(kept, dtype=int)[order]
    return stay, basis[:, order] * scale[:, None] / scale[stay]
