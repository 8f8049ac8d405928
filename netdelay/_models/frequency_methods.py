"""The frequency methods of `DelaySystem`."""

from .base import SystemBase


class FrequencyMethods(SystemBase):
    pass
