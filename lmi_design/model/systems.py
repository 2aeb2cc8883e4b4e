"""Convert the systems of python-control and scipy.signal to a LinearModel."""

from typing import Any

import numpy as np

from ..errors import PlantError
from . import checks
from .linear import LinearModel
from .realisation import realise
from .transfer import Ratio


def linear_model(sys: Any) -> LinearModel:
    """Return a system's matrices and time base."""
    import control
    import scipy.signal

    if isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        continuous = isinstance(sys, scipy.signal.lti)
    elif isinstance(sys, control.StateSpace | control.TransferFunction):
        if sys.dt is None:
            raise PlantError(
                "The system has no time base (dt=None), so it could be continuous or discrete. "
                "Build it with dt=0 if continuous, or with its sample period if discrete."
            )
        continuous = sys.dt == 0
    else:
        raise PlantError(
            f"Expected a Plant, or a linear python-control or scipy.signal system, but got "
            f"{type(sys).__name__}. For matrices use Plant(A, B, C); for a file, load_plant(path)."
        )
    period, shared = None if continuous else checks.period(sys.dt), False
    if isinstance(sys, control.TransferFunction):
        entries = [list(map(Ratio.of, *row)) for row in zip(sys.num, sys.den, strict=True)]
    elif isinstance(sys, scipy.signal.TransferFunction):
        entries, shared = [[Ratio.of(num, sys.den)] for num in np.atleast_2d(sys.num)], True
    elif isinstance(sys, scipy.signal.ZerosPolesGain):
        zeros = np.atleast_2d(sys.zeros)
        rows = zip(zeros, np.broadcast_to(sys.gain, len(zeros)), strict=True)
        entries, shared = [[Ratio.of_factors(x, sys.poles, gain)] for x, gain in rows], True
    else:
        return LinearModel.of(sys.A, sys.B, sys.C, sys.D, continuous=continuous, period=period)
    return realise(entries, continuous=continuous, period=period, shared=shared)
