"""Plots of the worst-case gain and of spectral value sets."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._ground.results import NormResult

#: The line styles of the sets with epsilon above zero, from the smallest on.
STYLES = ("--", ":", "-.")
#: Roots at neighbouring parameters are joined if they are nearer than this part of the window.
JOIN_DISTANCE = 0.15


def _finish(ax: Any, lines: list[Any], labels: tuple[str, str], title: str) -> ct.ControlPlot:
    ax.set(xlabel=labels[0], ylabel=labels[1], title=title.replace("$", r"\$"))
    ax.grid(True, alpha=0.3)
    ax.legend(fontsize="small")
    table = np.empty((1, 1), dtype=object)
    table[0, 0] = lines
    return ct.ControlPlot(table, np.array([[ax]]), ax.figure)


def gain_plot(
    omega: np.ndarray, gains: np.ndarray, norm: NormResult, ax: Any, title: str, style: dict
) -> ct.ControlPlot:
    """Draw gains over frequency, with a line at the norm and a marker where it is attained."""
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    order = np.argsort(omega)
    omega, gains, positive = omega[order], gains[order], omega[omega > 0]
    steps = np.diff(omega)
    if len(positive) > 1 and not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        if omega[0] < 0:
            ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(positive.min()) + 1))
        else:
            ax.set_xscale("log")
            omega, gains = omega[omega > 0], gains[omega > 0]
    lines = ax.plot(omega, gains, **({"label": "worst gain over λ"} | style))
    if ((gains > 0) & np.isfinite(gains)).any():
        ax.set_yscale("log")
    if not norm.stable:
        lines += ax.plot([], [], " ", label="unstable: the norm is infinite")
    elif len(omega):
        color = lines[0].get_color()
        lines.append(ax.axhline(norm.value, color=color, linestyle=":", linewidth=1))
        # A peak outside the frequencies shown gets an arrowhead at that edge.
        place = float(np.clip(norm.frequency, omega[0], omega[-1]))
        marker = "o" if place == norm.frequency else "<" if norm.frequency < place else ">"
        label = f"norm {norm.value:.6g} at ω = {norm.frequency:.4g}, λ = {norm.parameter:.4g}"
        lines += ax.plot(place, norm.value, marker, color=color, mec="k", label=label)
    return _finish(ax, lines, ("Frequency [rad/s]", "Largest singular value"), title)


def _joined(locus: list[np.ndarray], size: complex) -> np.ndarray:
    """Return segments between roots that are each other's nearest, parted by NaN."""
    segments = [np.zeros(0, dtype=complex)]
    for before, after in zip(locus[:-1], locus[1:], strict=True):
        if len(before) and len(after):
            gaps = before[:, None] - after
            gaps = np.hypot(gaps.real / size.real, gaps.imag / size.imag)
            nearest = (gaps == gaps.min(axis=0)) | (gaps == gaps.min(axis=1, keepdims=True))
            i, j = np.nonzero(nearest & (gaps < JOIN_DISTANCE))
            ends = [before[i], after[j], np.full(len(i), complex(np.nan, np.nan))]
            segments.append(np.column_stack(ends).ravel())
    return np.concatenate(segments)


def value_set_plot(
    real: np.ndarray,
    imag: np.ndarray,
    gain: np.ndarray,
    epsilon: np.ndarray,
    locus: list[np.ndarray],
    ax: Any,
    title: str,
) -> ct.ControlPlot:
    """Draw the roots as lambda varies, and the outline of the set for each epsilon."""
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    path, roots = _joined(locus, np.ptp(real) + 1j * np.ptp(imag)), np.concatenate(locus)
    lines = ax.plot(path.real, path.imag, "k-", solid_capstyle="round", label="ε = 0")
    lines += ax.plot(roots.real, roots.imag, "k.", markersize=1.5 if len(locus) > 2 else 6)
    # The least epsilon that reaches a point is nearly linear in the point, unlike the gain.
    reach = 1 / np.maximum(gain, 1e-300)
    for index, level in enumerate(np.unique(epsilon[epsilon > 0])):
        color, style = f"C{index}", STYLES[index % len(STYLES)]
        if reach.min() < level:
            ax.contourf(real, imag, reach, [-level, level], colors=color, alpha=0.1)
        if reach.min() < level < reach.max():
            ax.contour(real, imag, reach, [level], colors=color, linestyles=style)
        lines += ax.plot([], [], color=color, linestyle=style, label=f"ε = {level:.5g}")
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set(xlim=(real[0], real[-1]), ylim=(imag[0], imag[-1]))
    return _finish(ax, lines, ("Real", "Imaginary"), title)
