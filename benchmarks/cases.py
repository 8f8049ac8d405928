"""Turns a JSON file of published cases into models.

The file holds ``{"cases": [{"name": ..., "system": ..., "recomputed": ...}, ...]}``. A sum of
delayed signals is a list of ``{"delay": ..., "matrix": ...}``, and a missing one is zero.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

import netdelay as nd

Data = dict[str, Any]


def load(path: str | Path) -> dict[str, Data]:
    """Return the cases of a file by name."""
    return {case["name"]: case for case in json.loads(Path(path).read_text())["cases"]}


def _terms(data: Data, key: str) -> list[tuple[float, np.ndarray]]:
    """Return (delay, matrix) pairs; a delay given as a fraction is taken at a scale of 1."""
    return [
        (term.get("delay", term.get("delay_as_fraction_of_tau")), np.array(term["matrix"], float))
        for term in data.get(key, [])
    ]


def _from_terms(terms: dict[str, list], **names: Any) -> nd.DelaySystem:
    arguments = {}
    for key, pairs in terms.items():
        if pairs:
            arguments[f"{key}_delays"], arguments[key] = map(list, zip(*pairs, strict=True))
    return nd.DelaySystem.from_matrices(**arguments, **names)


def system(data: Data) -> nd.DelaySystem:
    """Return ``E x' + sum H x'(t - .) = sum A x + sum B w``, ``z = sum C x + sum D w``."""
    terms = {key: _terms(data, key) for key in "ABCD"}
    if "E" in data or "H" in data:
        present = np.array(data.get("E", np.eye(len(terms["A"][0][1]))), float)
        terms["E"] = [(0.0, present), *_terms(data, "H")]
    return _from_terms(terms)


def plant(data: Data) -> nd.DelaySystem:
    """Return a plant from ``A, B1, B2, C1, C2, D11, ..., D22``, with signals w, u and z, y."""
    widths = [_terms(data, f"B{j}")[0][1].shape[1] if f"B{j}" in data else 0 for j in (1, 2)]
    heights = [len(_terms(data, f"C{i}")[0][1]) if f"C{i}" in data else 0 for i in (1, 2)]
    columns, rows = ({"1": (0, second), "2": (first, 0)} for first, second in (widths, heights))
    padding = {f"B{j}": ((0, 0), columns[j]) for j in "12"}
    padding |= {f"C{i}": (rows[i], (0, 0)) for i in "12"}
    padding |= {f"D{i}{j}": (rows[i], columns[j]) for i in "12" for j in "12"}
    terms = {"A": _terms(data, "A"), "B": [], "C": [], "D": []}
    for key, pad in padding.items():
        terms[key[0]] += [(delay, np.pad(matrix, pad)) for delay, matrix in _terms(data, key)]
    return _from_terms(terms, inputs=_labels("wu", widths), outputs=_labels("zy", heights))


def _labels(names: Sequence[str], counts: list[int]) -> list[str]:
    return [f"{name}[{i}]" for name, count in zip(names, counts, strict=True) for i in range(count)]


def controller(data: Data) -> ct.StateSpace:
    """Return the controller ``Ac, Bc, Cc, Dc``, which is meant for ``u = K y``."""
    return ct.ss(*(data.get(key, []) for key in ("Ac", "Bc", "Cc", "Dc")), dt=0)


def closed_loop(plant_data: Data, controller_data: Data) -> nd.DelaySystem:
    """Return a plant with its controller."""
    return plant(plant_data).close_loop(controller(controller_data))


def network(data: Data) -> nd.NetworkedSystem:
    """Return plants whose ``x_i'`` receives ``sum_j adjacency[i][j] x_j(t - coupling_delay)``."""
    node = dict(data["node"])
    n = len(node["A"][0]["matrix"])
    alone = plant(node)
    m, p = len(alone.find_inputs("w")), len(alone.find_outputs("z"))
    # The coupling signals are placed after w and z.
    for key, axis, size in (("B1", 1, m), ("C1", 0, p)):
        after, before = [(0, 0), (0, 0)], [(0, 0), (0, 0)]
        after[axis], before[axis] = (0, n), (size, 0)
        pairs = [(delay, np.pad(matrix, after)) for delay, matrix in _terms(node, key)]
        pairs.append((0.0, np.pad(np.eye(n), before)))
        node[key] = [{"delay": delay, "matrix": matrix} for delay, matrix in pairs]
    subsystem = nd.DelaySystem(
        plant(node),
        inputs=_labels(["w", "un", "u"], [m, n, alone.ninputs - m]),
        outputs=_labels(["z", "yn", "y"], [p, n, alone.noutputs - p]),
    )
    return nd.NetworkedSystem(
        subsystem,
        data["adjacency"],
        coupling_inputs="un",
        coupling_outputs="yn",
        coupling_delay=data["coupling_delay"],
    )


def merged(terms: list[Data]) -> dict[float, np.ndarray]:
    """Return the matrix for each distinct delay of a sum."""
    sums: dict[float, np.ndarray] = {}
    for delay, matrix in _terms({"sum": terms}, "sum"):
        sums[round(delay, 12)] = sums.get(round(delay, 12), 0) + matrix
    return sums
