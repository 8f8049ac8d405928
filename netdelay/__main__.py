"""Design a controller for a line of carts with inverted pendulums, of any length."""

import argparse
import time

import numpy as np

from . import FixedOrder, NetdelayError, Synthesizer, examples

COMMUNICATION_DELAY = 0.2
PUBLISHED_BOUND = 0.512249
SIZES = (3, 5, 10, 15, 20, 1000, 1_000_000)


def main(arguments: list[str] | None = None) -> None:
    """Run the design from random starts, and print the controller and its norms."""
    parser = argparse.ArgumentParser(prog="python -m netdelay", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the random starts (default 0)")
    parser.add_argument("--starts", type=int, help="how many (default 12)")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: one for each core)")
    options = parser.parse_args(arguments)

    print("Designing a second-order controller for a line of carts with inverted pendulums.")
    began = time.perf_counter()
    family = examples.cart_pendulum().uncertain_subsystem()
    synthesizer = Synthesizer(family, FixedOrder(2), communication_delay=COMMUNICATION_DELAY)
    try:
        design = synthesizer.run(starts=options.starts, seed=options.seed, n_jobs=options.jobs)
    except NetdelayError as error:
        parser.exit(1, f"{error}\n")
    assert design.norm is not None and design.norm.upper_bound is not None
    print(f"Done in {time.perf_counter() - began:.0f} s{' (cut short)' * design.cut_short}.\n")

    print("xi' = A xi + B [y; neighbours' y],  u = C xi + D [y; neighbours' y]")
    for name, matrix in design.parameters.items():
        print(f"{name} = {np.asarray(matrix).tolist()}")
    print(f"\nH-infinity bound for any number of carts: {design.norm.value:.6f}")
    print(f"Proven, with stability: at most {np.ceil(design.norm.upper_bound * 1e6) / 1e6:.6f}")
    print(f"Appeltans and Michiels report {PUBLISHED_BOUND}.\n\n{'carts':>9}  exact norm")
    for size in SIZES:
        closed = examples.cart_pendulum(size).close_loop(
            design.controller, communication_delay=COMMUNICATION_DELAY
        )
        print(f"{size:>9}  {closed.hinfnorm().value:.6f}")


if __name__ == "__main__":
    main()
