"""The semidefinite programs, and the iterations that solve a sequence of them."""

from ..._moved import forward

__getattr__ = forward(__name__)
