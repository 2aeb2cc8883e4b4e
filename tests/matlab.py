"""Values in the layout in which MATLAB saves them, for mat-io or scipy to write."""

import numpy as np
import pytest


def matrix(x):
    return np.atleast_2d(np.asarray(x) + 0.0)


def record(**fields):
    array = np.empty((1, 1), [(name, object) for name in fields])
    array[0, 0] = tuple(fields.values())
    return array


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = matrix(rows[i][j])
    return array


def opaque(name, **properties):
    matio = pytest.importorskip("matio", reason="the matlab extra is not installed")
    return matio.utils.matclass.MatlabOpaque(properties, name)
