"""The compiled loops against plain NumPy, for any count of columns and rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.verdicts import kernels

tables = st.builds(
    lambda count, size: np.random.default_rng([count, size]).normal(3, 2, (count, size)),
    st.integers(1, 90),
    st.integers(1, 13),
)
ROUNDING = {"rtol": 1e-12, "atol": 1e-12}


@given(tables)
def test_totals_and_combinations(rows):
    expected = [rows.min(0), rows.max(0), rows.sum(0)]
    totals = [kernels.fold(rows, 0, n, np.empty((90, 4, rows.shape[1]))) for n in (1, 7, 90)]
    np.testing.assert_allclose(totals[0].T, expected, **ROUNDING)
    # A stored run has envelopes and a campaign's has none, but both must round alike.
    assert totals[0].tolist() == totals[1].tolist() == totals[2].tolist()
    for how, values in {
        "sum": -rows.sum(1),
        "norm": np.linalg.norm(rows, axis=1),
        "largest": np.abs(rows).max(1),
    }.items():
        np.testing.assert_allclose(kernels.combine(-rows, how)[:, 0], values, **ROUNDING)


@given(tables, st.integers(1, 21))
def test_block_means_and_decimation(rows, step):
    blocks, size = len(rows) // step, rows.shape[1]
    open_sum, cut = np.zeros(size), len(rows) // 3
    parts = (rows[:cut], 0), (rows[cut:], cut % step)
    means = np.vstack([kernels.block_means(*part, step, open_sum) for part in parts])
    np.testing.assert_allclose(open_sum, rows[blocks * step :].sum(0), **ROUNDING)
    expected = rows[: blocks * step].reshape(blocks, step, size).mean(1)
    np.testing.assert_allclose(means, expected, **ROUNDING)

    taps = np.arange(1.0, 8)
    sums = [taps @ rows[k : k + 7] for k in range(0, len(rows) - 6, step)]
    found = kernels.decimate(rows, taps, step).T
    np.testing.assert_allclose(found, np.reshape(sums, (-1, size)), **ROUNDING)


@pytest.mark.parametrize("length", [4, 6, 50])
def test_tapered_segments_have_lost_their_fitted_line(length):
    data = np.random.default_rng(1).normal(size=(2, 2 * length)) + np.arange(2 * length)
    time, window = np.arange(length) - (length - 1) / 2, np.linspace(1, 2, length)
    found = kernels.taper(data, length // 2, window)
    assert found.shape == (2, 3, length)
    last = data[1, length:]
    expected = (last - np.polyval(np.polyfit(time, last, 1), time)) * window
    np.testing.assert_allclose(found[1, 2], expected, **ROUNDING)


def test_the_checksum_notices_lost_rows_of_round_numbers():
    assert all(kernels.add_bits(np.full(4096, mode)) for mode in (1.0, 2.0))


def test_arrays_that_the_loops_would_overrun_are_refused():
    rows, room = np.ones((8, 3)), np.empty((3, 4, 3))
    for call in (
        lambda: kernels.combine(rows.T, "sum"),
        lambda: kernels.combine(rows.astype(np.float32), "sum"),
        lambda: kernels.block_means(rows, 0, 2, np.zeros(2)),
        lambda: kernels.fold(rows, 0, 2, room),
    ):
        with pytest.raises(ValueError, match=r"contiguous|no room"):
            call()
