"""The result of a synthesis: its claims, the evidence for them, and what follows from them."""

from .._moved import forward

__getattr__ = forward(__name__)
