"""The indexes of pandas objects are aligned or refused."""

import numpy as np
import pytest

import lmi_design as ld
from lmi_design.field.log import checked_log_alone

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(40)
TIMES = pd.date_range("2024-02-03", periods=40, freq="2s")
INDEXES = [pd.Index(K), pd.Index(2.0 * K), TIMES, TIMES - TIMES[0], TIMES.to_period("s")]
INDEXES += [TIMES.astype(str), pd.Index(2000 * K, name="time_ms")]


def checked(u, y, dt=2):
    return np.hstack(checked_log_alone(u, y, dt, None, None))


@pytest.mark.parametrize("index", INDEXES)
def test_every_kind_of_index_is_checked(index):
    u, y = pd.Series(1.0 * K, index), pd.Series(-1.0 * K, index)
    for other in (u, u[::-1], u.sample(frac=1, random_state=0), u.to_numpy()):
        assert checked(other, y).tolist() == np.transpose([K, -K]).tolist()
    with pytest.raises(ld.ArgumentError, match="sort_index"):
        checked(u[::-1], y[::-1])
    with pytest.raises(ld.ArgumentError, match="to_numpy"):
        checked(u.iloc[1:], y.iloc[:-1])
    with pytest.warns(UserWarning, match="reindex"):
        checked(*(x.iloc[K != 20] for x in (u, y)))
    if index is not INDEXES[0]:
        with pytest.warns(UserWarning, match="a row every 2"):
            checked(u, y, dt=1)


def test_a_count_that_begins_again_is_only_pointed_out():
    joined = pd.concat([pd.Series(1.0 * K)] * 2)
    with pytest.warns(UserWarning, match="index"):
        assert len(checked(joined, joined)) == 80


@pytest.mark.parametrize("dtype", [object, "Float64", "Int64", None])
def test_na_is_a_gap(dtype):
    values = [1, pd.NA, 3]
    y = values if dtype is None else pd.Series(values, dtype=dtype)
    np.testing.assert_array_equal(checked([1, 2, 3], y)[:, 1], [1, np.nan, 3])
