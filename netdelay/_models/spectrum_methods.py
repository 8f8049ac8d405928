"""The spectrum methods of `DelaySystem`."""

from .base import SystemBase


class SpectrumMethods(SystemBase):
    pass
