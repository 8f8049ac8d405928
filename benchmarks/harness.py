"""Timing, and the table that every benchmark fills."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits


@dataclass
class Row:
    """One job. Times are in seconds; `target` is the most that ours over the peer's may be."""

    job: str
    ours: float
    peer_name: str = ""
    peer: float | None = None
    our_error: float | None = None
    peer_error: float | None = None
    target: float | None = None
    note: str = ""


def best_time(
    job: Callable[[], Any], *, repeat: int = 30, budget: float = 3.0
) -> tuple[float, Any]:
    """Return the least processor time of up to `repeat` calls, and the last result.

    BLAS has one thread, for every contestant. The calls stop once they have used `budget` seconds.
    """
    times = []
    with threadpool_limits(limits=1):
        while len(times) < repeat and sum(times) < budget:
            start = time.process_time()
            result = job()
            times.append(time.process_time() - start)
    return min(times), result


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(rows: list[Row]) -> str:
    """Return the rows as a Markdown table."""
    lines = [
        "| Job | Ours | Peer | Its time | Ratio | Target | Our error | Its error | Note |",
        "|---|---|---|---|---|---|---|---|---|",
    ]
    for row in rows:
        ratio = row.ours / row.peer if row.peer else None
        target = "" if row.target is None else f"{row.target:g}"
        if ratio is not None and row.target is not None and ratio > row.target:
            target += " (missed)"
        errors = ["" if e is None else f"{e:.0e}" for e in (row.our_error, row.peer_error)]
        shown = "" if ratio is None else f"{ratio:.2g}"
        cells = [row.job, _time(row.ours), row.peer_name, _time(row.peer), shown, target]
        lines.append("| " + " | ".join([*cells, *errors, row.note]) + " |")
    return "\n".join(lines)
