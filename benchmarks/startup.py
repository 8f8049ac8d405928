"""The time to import the package, in a fresh interpreter."""

import subprocess
import sys

from .harness import Row


def _import_time(module: str) -> float:
    code = f"import time; t = time.process_time(); import {module}; print(time.process_time() - t)"
    return float(
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    )


def run() -> list[Row]:
    pairs = [(_import_time("netdelay"), _import_time("control")) for _ in range(7)]
    ours, peer = map(min, zip(*pairs, strict=True))
    return [Row("`import netdelay`", ours, "`import control`", peer, target=1.2)]
