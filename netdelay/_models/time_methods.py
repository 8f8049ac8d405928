"""The time methods of `DelaySystem`."""

from .base import SystemBase


class TimeMethods(SystemBase):
    pass
