"""Read a log: a reader for each format gives a table, whose rows are then placed in time."""

from ..._moved import forward

__getattr__ = forward(__name__)
