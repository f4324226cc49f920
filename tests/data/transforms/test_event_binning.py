from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import snntorchlite as snn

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


EPOCH = 1_700_000_000_000_000
TIMES = np.arange(0, 300_000, 60)  # 5,000 events in 0.3 s


def bin_times(t, **options):
    return snn.bin_events({"t": t, "x": np.zeros(len(t), int)}, (1, 1, 1), **options)


@pytest.mark.parametrize(
    ("t", "options", "symptom"),
    [
        (TIMES, {"dt": 1000, "steps": 300}, "into step 0"),
        (TIMES, {"dt": 1000}, "into step 0"),
        (TIMES // 1000, {"dt": 1, "steps": 300, "start": 0}, "into step 0"),
        (TIMES // 1000, {"dt": 1}, "into step 0"),
        (TIMES // 50, {"dt": 1, "steps": 6000}, "first 6 of 6,000 steps"),
        (TIMES / 1e6, {"dt": 1, "steps": 300}, "into step 0"),
        (TIMES // 10**6, {"steps": 300}, "one of the 300 steps"),
        (TIMES + EPOCH, {"steps": 300, "start": 0}, "one of the 300 steps"),
        (TIMES * 1000, {"dt": 1, "steps": 300}, "nearly all dropped"),
        (TIMES * 1000, {"dt": 1, "steps": 300, "start": 0}, "nearly all dropped"),
        (np.arange(0, 3 * 10**8, 600), {"dt": 1, "steps": 300}, "nearly all dropped"),
        (TIMES * 1000, {"dt": 1}, "nearly all empty"),
        (TIMES, {"dt": 0.001, "steps": 300}, "nearly all dropped"),
        (TIMES + EPOCH, {"dt": 1, "steps": 300, "start": 0}, "are all dropped"),
        (TIMES[:5] + EPOCH, {"dt": 1, "steps": 300, "start": EPOCH / 1000}, "are all dropped"),
        (TIMES, {"dt": 1, "steps": 100, "start": 10**8}, "are all dropped"),
        (TIMES, {"dt": 1, "start": 10**8}, "are all dropped"),
        (TIMES, {"steps": 100, "start": 10**8}, "are all dropped"),
        (TIMES // 1000, {"dt": 1, "steps": 100, "start": 50_000}, "are all dropped"),
    ],
)
def test_a_wrong_unit_gets_a_warning(t, options, symptom):
    with pytest.warns(UserWarning, match=f"{symptom}.*in µs"):
        bin_times(t, **options)


@pytest.mark.filterwarnings("error")
def test_crops_chunks_and_sparse_recordings_get_no_warning():
    bin_times(TIMES, dt=1, steps=2)
    bin_times(TIMES, dt=1, steps=3000)
    bin_times(TIMES, dt=1000, steps=1)
    bin_times(TIMES, steps=1)
    bin_times(TIMES + EPOCH, dt=1, steps=300)
    bin_times(np.arange(1000) + 0.5, dt=1)  # a slice of one step
    for few in np.array([5]), np.array([5, 70, 300]), np.array([0, 10**8]):
        bin_times(few, dt=1, steps=300)
    with_pause = np.concatenate([TIMES, TIMES + 10**6, 1_300_007 + np.arange(200)]) + 40_000
    for start in range(0, 1_500_000, 20_000):
        inside = with_pause[(with_pause >= start) & (with_pause < start + 20_000)]
        for t in with_pause, inside:
            bin_times(t, dt=1, steps=20, start=start)
    bin_times(np.arange(0, 10**8, 500), dt=1, steps=100, start=0)  # the first of 1,000 chunks


@pytest.mark.filterwarnings("error")
def test_labels_with_as_many_classes_as_steps():
    one_hot = torch.eye(4)[[2, 0, 3]]
    for labels in one_hot, one_hot.long(), 0.9 * one_hot + 0.025:
        samples = [(torch.ones(4, 5), label) for label in labels]
        with pytest.warns(UserWarning, match=r"taken for time.*per_step=False"):
            snn.pad_batch(samples)
        assert torch.equal(snn.pad_batch(samples, per_step=False).labels, labels)
        assert torch.equal(snn.pad_batch(samples, per_step=True).labels, labels.T)
    by_step = [(torch.ones(4, 5), [0, 0, 1, 0]), (torch.ones(4, 5), [0, 1, 1, 0])]
    assert snn.pad_batch(by_step).labels.shape == (4, 2)
    assert snn.pad_batch([(torch.ones(4, 5), torch.eye(4))]).labels.shape == (4, 1, 4)
    assert snn.pad_batch([(torch.ones(6, 5), one_hot[0])]).labels.shape == (1, 4)
    with pytest.raises(ValueError, match="the T of its x"):
        snn.pad_batch([(torch.ones(6, 5), 1)], per_step=True)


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


@pytest.mark.parametrize("label_shape", [(), (3,), (4,), (5,), (5, 4)])
def test_taking_samples_from_a_batch_keeps_their_labels(label_shape):
    samples = [(torch.rand(5, 2), torch.randint(2, 99, label_shape)) for _ in range(3)]
    taken = snn.pad_batch(samples).take(slice(1, None))
    assert all(map(torch.equal, taken, snn.pad_batch(samples[1:])))


def test_tonics_reader_and_frames_agree(external):
    tonic = pytest.importorskip("tonic")
    kind = tonic.datasets.NMNIST
    files = sorted((external / "data" / "NMNIST-1100").glob("Test/*/*.bin"))[::25]
    recordings = [tonic.io.read_mnist_file(str(file), kind.dtype) for file in files]
    for file, events in zip(files, recordings, strict=True):
        assert all(np.array_equal(snn.read_events(file)[name], events[name]) for name in "txyp")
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
