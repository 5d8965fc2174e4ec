import itertools
import tracemalloc
from fractions import Fraction

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.planning.plan import Plan
from cosim.planning.system import Member, Probe, System
from cosim.simulation.envelope import MAX_BUCKETS, Envelope, merge_buckets
from cosim.simulation.recorder import Recorder, default_step_s
from cosim.simulation.signal_file import SignalFile, Track
from cosim.verdicts import Requirement
from cosim.verdicts.judges import Progress
from cosim.verdicts.stream import Batch, Clock
from fmus.declaration import Variable, zeros
from tests.cosim.toy_mission import toy_component

CLOCK = Clock(Fraction(1, 10))
NOISE = np.random.default_rng(5).standard_normal((600_001, 3))
batch_sizes = st.lists(st.integers(1, 3000), min_size=1, max_size=8)


def in_batches(consumer, sizes):
    first = 0
    for size in sizes:
        consumer.consume(Batch(first, NOISE[first : first + size]))
        first += size
    return NOISE[:first]


def toy_recorder(folder, record_step_s):
    noise = ("sat1", "residual_acceleration", None)
    requirements = [
        Requirement("asd", *noise, "spectrum", 1.0, "", (1e-3, 0.1)),
        Requirement("fast", *noise, "spectrum", 1.0, "", (0.1, 5.0)),
        Requirement("peak", *noise, "peak", 4.0, ""),
        Requirement("rms", *noise, "rms", 2.0, ""),
    ]
    system = System((Member("sat1", toy_component(), 0.1),), ())
    recorder = Recorder(Plan(system, tuple(requirements), 1234.5, None), 60_000, record_step_s)
    folder.mkdir(exist_ok=True)
    SignalFile(folder / "signals.h5", recorder.tracks, 60_000, "").prepare()
    return recorder


def push_noise(recorder, chunk):
    for first in range(0, len(NOISE), chunk):
        recorder.push({Probe("sat1", "residual_acceleration"): NOISE[first : first + chunk]})


@given(batch_sizes, st.integers(2, 4000))
def test_each_stored_row_is_the_mean_of_the_block_that_ends_there(tmp_path_factory, sizes, block):
    track = Track("sat1", Variable("v", "m", "", zeros(3)), CLOCK, block)
    track.path = tmp_path_factory.mktemp("track") / "rows"
    track.path.touch()
    values = in_batches(track, sizes)
    track.flush()
    ends = range(0, len(values), block)
    expected = [values[max(end - block + 1, 0) : end + 1].mean(axis=0) for end in ends]
    np.testing.assert_allclose(np.concatenate([*track.slabs(track.rows)]), expected, atol=1e-14)
    assert track.is_intact()


@given(batch_sizes)
def test_an_envelope_holds_the_extremes_of_each_bucket(sizes):
    envelope = Envelope(CLOCK, 3, sum(sizes) / 10)
    values = in_batches(envelope, sizes)
    starts = np.round(envelope.arrays()["time"] * 10).astype(int)
    assert min(len(values), MAX_BUCKETS // 2) <= len(starts) <= MAX_BUCKETS
    np.testing.assert_array_equal(envelope.arrays()["minimum"], np.minimum.reduceat(values, starts))
    np.testing.assert_array_equal(envelope.arrays()["maximum"], np.maximum.reduceat(values, starts))
    for side in ("minimum", "maximum"):
        rows = np.round(envelope.arrays()[f"{side}_time"] * 10).astype(int)
        np.testing.assert_array_equal(np.take_along_axis(values, rows, 0), envelope.arrays()[side])


@given(st.integers(1, 300), st.integers(1, 50))
def test_merged_buckets_keep_both_extremes_and_their_places(size, count):
    values, places = np.random.default_rng(size).normal(size=size), np.arange(size)
    values[1::7] = np.nan
    merged = merge_buckets(np.column_stack([values, values, places, places])[..., None], count)
    for side, extreme in enumerate((np.fmin, np.fmax)):
        np.testing.assert_array_equal(merged[:, side, 0], extreme.reduceat(values, places[::count]))
        np.testing.assert_array_equal(merged[:, side], values[merged[:, side + 2].astype(int)])


def test_verdicts_depend_neither_on_the_record_step_nor_on_the_chunks(tmp_path):
    outcomes = []
    for number, (step_s, chunk) in enumerate([(1.0, 16_000), (0.1, 977), (73.0, 250_000)]):
        recorder = toy_recorder(tmp_path / str(number), step_s)
        push_noise(recorder, chunk)
        recorder.flush()
        outcomes.append([judge.verdict(Progress(60_000, True)) for judge in recorder.judges])
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert [verdict.verdict for verdict in outcomes[0]] == ["pass", "pass", "fail", "pass"]
    assert outcomes[0][2].value == np.abs(NOISE[12_345:]).max()


def test_outputs_are_probed_no_faster_than_needed(tmp_path):
    probes = {(p.port, p.every) for p in toy_recorder(tmp_path, 60.0).probes}
    slow = {("position", 600), ("mode", 10), ("mode", 600)}
    assert probes == {("residual_acceleration", 1), ("ramp", 1), *slow}


def test_rows_start_on_whole_words_so_that_they_can_bypass_the_cache(tmp_path):
    assert {track.offset % 8 for track in toy_recorder(tmp_path, 1.0).tracks} == {0}


def test_memory_does_not_grow_with_the_length_of_a_run(tmp_path):
    recorder = toy_recorder(tmp_path, 1.0)
    tracemalloc.start()
    try:
        push_noise(recorder, 16_000)
        after_one = tracemalloc.get_traced_memory()[0]
        for _ in range(3):
            push_noise(recorder, 16_000)
        growth = tracemalloc.get_traced_memory()[0] - after_one
    finally:
        tracemalloc.stop()
    # The rows recorded meanwhile come to 4 MB.
    assert growth < 200_000


@pytest.mark.parametrize(("days", "step_s"), [(1, 1), (5, 1), (30, 10), (365, 120), (3653, 1200)])
def test_long_runs_are_thinned(days, step_s):
    assert default_step_s(days * 86400) == step_s


@pytest.mark.parametrize("offset", [0, 2048, 4100])
def test_rows_reach_their_place_wherever_the_pages_and_the_flushes_fall(tmp_path, offset):
    track = Track("sat1", Variable("v", "m", "", zeros(3)), CLOCK, 1)
    track.path, track.offset, values = tmp_path / "rows", offset, NOISE[:100_000]
    track.path.write_bytes(b"x" * (offset + values.nbytes + 5000))
    for first, stop in itertools.pairwise([0, 1, 30, 50_000, 50_171, 100_000]):
        track.consume(Batch(first, values[first:stop]))
        track.flush()
    assert track.path.read_bytes() == b"x" * offset + values.tobytes() + b"x" * 5000


def flag_file(folder, size):
    track = Track("unit", Variable("flag", "1", "A flag", zeros(size)), CLOCK, 1)
    return track, SignalFile(folder / "work.h5", [track], 10_000.0, "2020-01-01")


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("flown", [100_001, 70_000, 10])
def test_a_long_flag_is_stored_whole_and_deflated(tmp_path, flown, size):
    flags = np.zeros((100_001, size))
    flags[99_000:, -1] = 1
    track, signals = flag_file(tmp_path, size)
    signals.prepare()
    for first in range(0, flown, 30_000):
        track.consume(Batch(first, flags[first:flown][:30_000]))
    signals.publish(tmp_path / "signals.h5")
    with h5py.File(tmp_path / "signals.h5") as file:
        assert np.array_equal(file["unit/flag"], flags[:flown].squeeze())
        assert np.array_equal(file["unit/time"], np.arange(flown) / 10)
        assert file["unit/flag"].attrs["stored_as"] == "sample"
    assert (tmp_path / "signals.h5").stat().st_size < 200_000


def test_a_flag_is_not_written_until_it_rises_and_an_emptied_file_is_noticed(tmp_path):
    def resumed():
        track.flush()
        again, _ = flag_file(tmp_path, 2)
        vars(again).update({name: getattr(track, name) for name in Track.STATE})
        return again

    track, signals = flag_file(tmp_path, 2)
    signals.prepare()
    track.consume(Batch(0, np.zeros((500, 2))))
    earlier = resumed()
    assert earlier.is_intact() and not track.path.stat().st_size
    track.consume(Batch(500, np.full((7, 2), 3.0)))
    assert resumed().is_intact()
    assert np.vstack([*resumed().slabs(507)]).sum(axis=1).tolist() == [0] * 500 + [6] * 7
    track.path.write_bytes(b"")
    assert not resumed().is_intact()
