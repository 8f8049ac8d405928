"""The display methods of `DelaySystem`."""

from .base import SystemBase


class DisplayMethods(SystemBase):
    pass
