"""The ``lmi-design`` command."""

from .._moved import forward
from .entry import main

__all__ = ["main"]

__getattr__ = forward(__name__)
