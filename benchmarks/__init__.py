"""Measurements of the toolbox. Run each module with ``python -m benchmarks.NAME``."""
