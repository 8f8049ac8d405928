"""Draws the README's picture: ``python docs/figure.py``."""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import netdelay as nd

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")

s = ct.tf("s")
plant = 2 / (5 * s + 1) * 144 / (s**2 + 0.24 * s + 144) * nd.delay(1.5)
loop, t = nd.feedback((1 + 1 / (4 * s)) * plant), np.linspace(0, 90, 6001)
left.plot(t, nd.step_response(loop, t).outputs, linewidth=0.6, label="exact delay")
left.plot(t, nd.step_response(loop.pade(3), t).outputs, label="Padé, order 3")
left.set(xlabel="Time [s]", ylabel="Step response", title="A loop that Padé calls stable")
left.legend(loc="lower right")

family = nd.examples.cart_pendulum().uncertain_subsystem()
design = nd.Synthesizer(family, nd.FixedOrder(2), communication_delay=0.2).run(seed=0, n_jobs=-1)
sizes = [2, 5, 10, 100, 1000, 10**4, 10**5, 10**6]
for label, K in [
    ("designed", design.controller),
    ("published", nd.examples.cart_pendulum_controller()),
]:
    closed = nd.examples.cart_pendulum().close_loop(K, communication_delay=0.2)
    (line,) = right.semilogx(
        sizes, closed.norm_by_size(sizes).norms, "o", label=f"{label} controller"
    )
    right.axhline(closed.uncertain_subsystem().hinfnorm(), color=line.get_color(), linewidth=0.8)
right.set(
    xlabel="Carts with inverted pendulums", ylabel="Exact H∞ norm, and its bound", ylim=(0, 0.6)
)
right.set_title("One design for a network of any size")
right.legend(loc="lower right")

figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
