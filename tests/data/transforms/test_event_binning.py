from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import snntorchlite as snn
from snntorchlite.data.formats.event_files import read_nmnist

SENSOR = (5, 3, 2)


def events_of(rows, types="i8,i2,i2,i1", names="t x y p"):
    return np.array(list(rows), list(zip(names.split(), types.split(","), strict=True)))


event = st.tuples(st.integers(0, 9999), st.integers(0, 4), st.integers(0, 2), st.integers(0, 1))


@given(st.lists(event, min_size=1), st.sampled_from([0.3, 1, 2.5]), st.integers(1, 7))
def test_unsorted_events_are_counted_as_by_a_plain_loop(rows, dt, steps):
    first, last = min(rows)[0], max(rows)[0]
    by_width = torch.zeros((last - first) // round(1000 * dt) + 1, 2, 3, 5)
    by_number = torch.zeros(steps, 2, 3, 5)
    for t, x, y, p in rows:
        by_width[(t - first) // round(1000 * dt), p, y, x] += 1
        by_number[min(steps - 1, (t - first) * steps // max(1, last - first)), p, y, x] += 1
    assert torch.equal(snn.bin_events(events_of(rows), SENSOR, dt=dt), by_width)
    assert torch.equal(snn.bin_events(events_of(rows), SENSOR, steps=steps), by_number)


def test_every_cameras_form_gives_the_same():
    rows = [(5000, 4, 2, 1), (0, 0, 1, 0), (999, 0, 1, 0), (1000, 3, 0, 1)]
    expected, epoch = snn.bin_events(events_of(rows), SENSOR, dt=1), 1_700_000_000_000_000
    forms = [
        events_of([(t, x, y, 2 * p - 1) for t, x, y, p in rows]),
        events_of([(t + epoch, *rest) for t, *rest in rows], "u8,u1,u1,?", "t x y on"),
        events_of(rows, "f8,f4,f4,f4", "timestamp x y polarity"),
        {
            name: torch.tensor(column)
            for name, column in zip("txyp", zip(*rows, strict=True), strict=True)
        },
    ]
    assert all(torch.equal(snn.bin_events(form, SENSOR, dt=1), expected) for form in forms)
    assert torch.equal(snn.bin_events(forms[0], (5, 3, 1), dt=1), expected.sum(1, keepdim=True))
    assert torch.equal(
        snn.bin_events(forms[1], SENSOR, dt=1, steps=2, start=epoch + 1000), expected[1:3]
    )


def test_no_events_are_no_steps_or_empty_ones():
    assert snn.bin_events(events_of([]), SENSOR, dt=1).shape == (0, 2, 3, 5)
    assert torch.equal(snn.bin_events(events_of([]), SENSOR, steps=4), torch.zeros(4, 2, 3, 5))


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (events_of([(0, 5, 0, 0)]), "outside the sensor, the first at x = 5"),
        (events_of([(0, 0, -1, 0)]), "y = -1"),
        (events_of([(0, 0, 0, 2)]), "polarity 2"),
        (events_of([(np.nan, 0, 0, 0)], "f4,i2,i2,i1"), "NaN"),
        (events_of([(0, 0, 0, 0), (10**15, 0, 0, 0)]), "over 8 GiB"),
        (np.zeros((3, 4)), "name the columns"),
        ({"t": [0], "x": [0], "y": [0]}, "no polarity"),
    ],
)
def test_mistakes_are_named(events, message):
    with pytest.raises(ValueError, match=message):
        snn.bin_events(events, SENSOR, dt=1)


def test_times_in_seconds_get_a_warning():
    with pytest.warns(UserWarning, match="seconds"):
        snn.bin_events(events_of([(0, 0, 0, 0), (0.3, 0, 0, 0)], "f4,i2,i2,i1"), SENSOR, dt=1)


def test_a_batch_is_padded_time_first_with_its_labels():
    samples = [(np.ones((2, 3), np.int16), 4), (torch.ones(5, 3), np.uint8(1))]
    x, lengths, labels = snn.pad_batch(samples)
    assert (x.dtype, x.sum(2).T.tolist()) == (torch.float32, [[3, 3, 0, 0, 0], [3] * 5])
    assert (lengths.tolist(), labels.tolist()) == ([2, 5], [4, 1])
    by_step = snn.pad_batch([(torch.ones(1, 3), [7]), (torch.ones(2, 3), [1, 2])])
    assert by_step.labels.tolist() == [[7, 1], [-1, 2]]
    with pytest.raises(ValueError, match=r"\[1, 3\], \[1, 4\]"):
        snn.pad_batch([(torch.ones(1, 3), 0), (torch.ones(1, 4), 0)])
    with pytest.raises(TypeError, match="bin_events"):
        snn.pad_batch([(events_of([(0, 0, 0, 0)]), 0)])


def test_tonics_reader_and_frames_agree(external):
    tonic = pytest.importorskip("tonic")
    kind = tonic.datasets.NMNIST
    files = sorted((external / "data" / "NMNIST-1100").glob("Test/*/*.bin"))[::25]
    recordings = [tonic.io.read_mnist_file(str(file), kind.dtype) for file in files]
    for file, events in zip(files, recordings, strict=True):
        assert all(np.array_equal(read_nmnist(file)[name], events[name]) for name in "txyp")
    binned = partial(snn.bin_events, sensor_size=kind.sensor_size, dt=1.0)
    loader = DataLoader([(binned(e), 0) for e in recordings], 4, collate_fn=snn.pad_batch)
    ((x, lengths, _),) = loader
    theirs = tonic.transforms.ToFrame(kind.sensor_size, time_window=1000, include_incomplete=True)
    for ours, length, events in zip(x.unbind(1), lengths, recordings, strict=True):
        assert np.array_equal(ours[: length - 1], theirs(events)[: length - 1])
        assert ours.sum() == len(events)


def test_a_cochleas_events_have_no_height_as_in_tonic():
    tonic = pytest.importorskip("tonic")
    kind, generator = tonic.datasets.SHD, np.random.default_rng(0)
    times, units = np.sort(generator.integers(10**5, size=900)), generator.integers(700, size=900)
    events = tonic.io.make_structured_array(times, units, 1, dtype=kind.dtype)
    theirs = tonic.transforms.ToFrame(kind.sensor_size, time_window=4000)(events.copy())
    assert np.array_equal(snn.bin_events(events, kind.sensor_size, dt=4)[: len(theirs)], theirs)
