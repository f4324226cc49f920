"""Which axis of an array is time, and how a long recording is split."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from snntorchlite import data
from snntorchlite.data.series.labelling import to_sequences
from snntorchlite.data.series.series import Series
from tests.recordings import long_recording, named_labels, read, waves

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(("steps", "channels"), [(150, 1), (100, 6), (24, 3), (60, 20), (200, 64)])
@pytest.mark.parametrize("channels_first", [False, True])
def test_series_works_the_order_out(steps, channels, channels_first, tmp_path):
    x, y = waves(steps=steps, channels=channels)
    names = np.array(["slow", "fast"])[y]
    np.savez(tmp_path / "a.npz", X=x.swapaxes(1, 2) if channels_first else x, y=names)
    splits, found, summary = read(tmp_path)
    assert np.allclose(splits["all"].items, x)
    assert named_labels(splits["all"], found) == names.tolist()
    assert f"T = {steps} steps of {channels} channel" in summary


def test_the_other_recipes_keep_their_order_and_warn(tmp_path):
    x, y = waves(steps=150)
    np.savez(tmp_path / "a.npz", x=x.swapaxes(1, 2), y=y)
    with pytest.warns(UserWarning, match="T = 1 steps of 150 channels.*order=channels_first"):
        assert read(tmp_path, recipe="ecg")[0]["all"].shape == (150,)
    assert np.allclose(read(tmp_path, "order=channels_first", recipe="ecg")[0]["all"].items, x)


def test_an_order_that_nothing_shows_gets_a_warning(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.random.default_rng(0).random((24, 30, 32)), y=waves()[1])
    with pytest.warns(UserWarning, match="T = 30 steps of 32 channels.*order=channels_first"):
        read(tmp_path)


def test_arrays_in_class_folders(tmp_path):
    x, y = waves(channels=3)
    for number, (item, label) in enumerate(zip(x, y, strict=True)):
        (tmp_path / str(label)).mkdir(exist_ok=True)
        np.save(tmp_path / str(label) / f"data_{number:02}.npy", item[: 17 + number].T)
    found = read(tmp_path)[0]["all"]
    assert np.allclose(found.items[1], x[2, :19])
    assert found.labels.tolist() == sorted(y)


@pytest.mark.parametrize("recipe", ["series", "ecg"])
@pytest.mark.parametrize("channels", [1, 3, 14])
def test_a_row_for_each_step_is_one_recording(recipe, channels, tmp_path):
    x, y = long_recording(channels=channels)
    np.savez(tmp_path / "a.npz", x=x, y=y)
    found = read(tmp_path, recipe=recipe)[0]["all"]
    assert np.allclose(np.concatenate(found.items), x)
    assert read(tmp_path, "rows=recordings", recipe=recipe)[0]["all"].labels.shape == y.shape


@pytest.mark.parametrize(("count", "steps"), [(24, 40), (600, 24), (40, 300)])
def test_recordings_that_are_sorted_by_class_stay_recordings(count, steps, tmp_path):
    x, y = waves(count, steps)
    np.savez(tmp_path / "a.npz", x=x[np.argsort(y), :, 0], y=np.sort(y))
    assert np.allclose(read(tmp_path)[0]["all"].items, x[np.argsort(y)])


def split_by_time(labels):
    """The numbers of the steps that training and testing get."""
    steps = np.arange(len(labels), dtype=np.float32)[:, None]
    series = Series([steps], [list(map(str, labels))], is_continuous=True)
    parts = data.hold_out(to_sequences(series, None, data.Reading(), None, []))
    return [np.concatenate(part.items)[:, 0].astype(int) for part in parts]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(50, 900)), min_size=2, max_size=30))
def test_every_step_is_in_exactly_one_part(runs):
    labels = np.repeat(*zip(*runs, strict=True))
    training, test = split_by_time(labels)
    assert sorted([*training, *test]) == list(range(len(labels)))


@given(st.integers(2, 5), st.integers(7, 30))
def test_both_parts_of_a_small_data_set_have_every_class(classes, each):
    labels = torch.arange(classes).repeat_interleave(each)
    parts = data.hold_out(data.Sequences([None] * len(labels), labels, "arrays"))
    assert [len(part.labels.unique()) for part in parts] == [classes, classes]


def test_the_test_part_is_the_end_of_the_recording():
    training, test = split_by_time(np.repeat([0, 1] * 30, 100))
    assert training.max() < test.min()
    assert len(test) == pytest.approx(6000 / 7, rel=0.1)


def test_where_the_classes_follow_each_other_it_is_the_end_of_each():
    labels = np.repeat([0, 1, 2], 2800)  # each is a whole number of windows, and a part of one
    training, test = split_by_time(labels)
    assert set(labels[training]) == set(labels[test]) == {0, 1, 2}
    assert test[labels[test] == 0].min() > 2000


def test_validation_is_split_by_time_too():
    x, y = long_recording((0, 1) * 30)
    series = Series([x], [list(map(str, y))], is_continuous=True)
    training, test = data.hold_out(to_sequences(series, None, data.Reading(), None, []))
    validation = training.take(training.hold_out_order(torch.Generator(), 0.2)[:4])
    first_test = int(test.positions.min())
    assert sorted(validation.positions.tolist()) == list(range(first_test - 4, first_test))
