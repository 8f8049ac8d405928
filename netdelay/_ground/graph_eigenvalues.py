"""The eigenvalues of a coupling matrix, block by block, with an account of their conditioning."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .errors import SizeError
from .linalg import EPS, balancing
from .regions import Disc

#: The most nodes in one strongly connected component whose eigenvalues are computed.
SYMMETRIC_LIMIT = 3000
DIRECTED_LIMIT = 1000

#: Entries that differ by less than this fraction differ by rounding only.
ROUNDING_RTOL = 16 * EPS

#: Conditioning is probed with a perturbation of this size, relative to the matrix.
PROBE_RTOL = 100 * EPS

#: An eigenvalue that the probe moves further than this, relative to the matrix, is in doubt.
DOUBT_RTOL = 1e-6


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """Return whether the matrix equals its transpose, up to the rounding of its entries."""
    return bool(abs(matrix - matrix.T).max() <= ROUNDING_RTOL * abs(matrix).max())


def diagonal_blocks(matrix: sparse.csr_array) -> tuple[np.ndarray, list[sparse.csr_array]]:
    """Return the 1 by 1 blocks of the block triangular form as one array, and the others."""
    labels = csgraph.connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    ordered, ends = matrix[order][:, order], np.cumsum(sizes)
    spans = [slice(ends[k] - sizes[k], ends[k]) for k in np.flatnonzero(sizes > 1)]
    return matrix.diagonal()[sizes[labels] == 1], [ordered[span, span] for span in spans]


def graph_eigenvalues(matrix: sparse.csr_array) -> tuple[np.ndarray, list[Disc]]:
    """Return every eigenvalue, and discs around those that rounding leaves in doubt."""
    singles, blocks = diagonal_blocks(matrix)
    similar = [_symmetrized(block) for block in blocks]
    symmetric = [is_symmetric(block) for block in similar]
    for block, easy in zip(blocks, symmetric, strict=True):
        limit = SYMMETRIC_LIMIT if easy else DIRECTED_LIMIT
        if block.shape[0] > limit:
            raise SizeError(
                f"the graph has a connected part of {block.shape[0]} nodes and no closed form, "
                f"past the limit of {limit} for computing eigenvalues; use the bound of "
                "uncertain_subsystem(), or a named Topology"
            )
    parts, doubts = [singles], []
    for block, better, easy in zip(blocks, similar, symmetric, strict=True):
        if easy:
            values = np.linalg.eigvalsh(better.toarray())
        else:
            values, discs = _probed_eigenvalues(better.toarray())
            doubts += discs
        known = _common_sum(block)
        if known is not None:
            values[np.abs(values - known).argmin()] = known
        parts.append(values)
    values = np.sort(np.concatenate(parts))
    return values if values.imag.any() else values.real, doubts


def _common_sum(block: sparse.csr_array) -> float | None:
    """Return the eigenvalue that equal row or column sums imply: 0 for a Laplacian, say."""
    for axis in (1, 0):
        sums, slack = block.sum(axis=axis), ROUNDING_RTOL * abs(block).sum(axis=axis)
        middle = float(np.median(sums))
        for value in (float(round(middle)), middle):
            if (np.abs(sums - value) <= slack).all():
                return value
    return None


def _symmetrized(block: sparse.csr_array) -> sparse.csr_array:
    """Return a diagonally similar matrix with symmetric magnitudes, or `block` if there is none.

    A chain that weights its two neighbours differently has such a form. Its own eigenvalues
    have condition numbers that grow exponentially with its length.
    """
    block, mirror = block.sorted_indices(), sparse.csr_array(block.T).sorted_indices()
    if is_symmetric(block) or not (
        np.array_equal(block.indptr, mirror.indptr)
        and np.array_equal(block.indices, mirror.indices)
    ):
        return block
    steps = (np.log(np.abs(block.data)) - np.log(np.abs(mirror.data))) / 2
    parent = csgraph.breadth_first_order(block, 0)[1]
    parent[0] = 0
    rows, columns = block.nonzero()
    level = np.zeros(len(parent))
    in_tree = parent[rows] == columns
    level[rows[in_tree]] = steps[in_tree]
    while parent.any():  # each pass doubles the length of the paths that have been summed
        level, parent = level + level[parent], parent[parent]
    slack = 4 * ROUNDING_RTOL * (1 + np.abs(level).max() + np.abs(np.log(np.abs(block.data))).max())
    if np.abs(level[rows] - level[columns] - steps).max() > slack:
        return block
    data = np.sign(block.data) * np.sqrt(np.abs(block.data)) * np.sqrt(np.abs(mirror.data))
    return sparse.csr_array((data, block.indices, block.indptr), shape=block.shape)


def _probed_eigenvalues(block: np.ndarray) -> tuple[np.ndarray, list[Disc]]:
    """Return the eigenvalues, and a disc around each cluster that a tiny perturbation moves."""
    units = balancing(np.abs(block))
    block = block * units / units[:, None]
    scale = float(np.linalg.norm(block, 2))
    values = np.linalg.eigvals(block).astype(complex)
    probe = np.random.default_rng(0).standard_normal(block.shape) / np.sqrt(len(block))
    distance = np.abs(values[:, None] - np.linalg.eigvals(block + PROBE_RTOL * scale * probe))
    moved = distance.min(axis=1)
    np.maximum.at(moved, distance.argmin(axis=0), distance.min(axis=0))
    # Rounding spreads a defective eigenvalue over a ring, whose spacing is about `moved`.
    linked = np.abs(values[:, None] - values) <= 3 * (moved[:, None] + moved)
    labels = csgraph.connected_components(sparse.csr_array(linked), directed=False)[1]
    doubts = []
    for label in np.unique(labels[moved > PROBE_RTOL * scale * 100]):
        cluster = labels == label
        center, reach = values[cluster].mean(), moved[cluster].max()
        radius = np.abs(values[cluster] - center).max() + reach
        center = center.real if abs(center.imag) <= ROUNDING_RTOL * scale else center
        if reach > DOUBT_RTOL * scale:
            doubts.append(Disc(center, radius))
        # If the cluster is one multiple eigenvalue up to rounding, its mean is accurate.
        coefficients = np.poly((values[cluster] - center) / scale)[1:]
        if (np.abs(coefficients) <= PROBE_RTOL * cluster.sum()).all():
            values[cluster] = center
    return values, doubts
