"""Ready-made plants."""

from .carts import cart_pendulum, cart_pendulum_controller

__all__ = ["cart_pendulum", "cart_pendulum_controller"]
