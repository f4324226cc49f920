import gzip
import http.server
import io
import shutil
import threading
import tracemalloc
import zipfile
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.data.discovery import downloads
from snntorchlite.data.transforms.augmentation import distort_sequences
from snntorchlite.errors import InputError
from tests.sounds import save_tone


def read(path):
    with data.SequenceDataSet.open(path) as source:
        names = source.class_names()
        options = data.SequenceOptions(snn.SoundEncoder(), trim=True, dt=10.0, class_names=names)
        return source.read_splits(source.splits, options), names


@pytest.mark.parametrize(
    ("files", "labels", "names"),
    [
        ("yes/a.wav no/a.FLAC no/deep/b.wav no/._b.wav", {"all": [0, 0, 1]}, ["no", "yes"]),
        ("car/a.wav ship/a.wav train/a.wav", {"all": [0, 1, 2]}, ["car", "ship", "train"]),
        (
            "set/Train/3/a.wav set/Train/10/a.wav set/val/3/a.wav",
            {"train": [10, 3], "validation": [3]},
            None,
        ),
        ("train/train/1/a.wav train/train/2/a.wav test/a.wav", {"train": [1, 2]}, None),
        ("r/0_al_4.wav r/0_al_5.wav r/1_b_c_12.wav", {"test": [0], "train": [0, 1]}, None),
        ("fan_on_al_7.wav fan_off_al_7.wav", {"all": [0, 1]}, ["fan_off", "fan_on"]),
        ("7/a.wav 7/b.wav", {"all": [7, 7]}, None),
        ("0_al_0.wav 1_al_1.wav", {"all": [0, 1]}, None),
        ("al/0_al_7.wav al/1_al_7.wav bo/0_bo_7.wav", {"all": [0, 1, 0]}, None),
        ("test/0_al_9.wav train/0_al_0.wav train/1_al_1.wav", {"test": [0], "train": [0, 1]}, None),
        ("dog/2024_1200_1.wav owl/2024_1300_9.wav", {"all": [0, 1]}, ["dog", "owl"]),
    ],
)
@pytest.mark.parametrize("zipped", [False, True])
def test_a_sounds_path_gives_its_class_and_split(files, labels, names, zipped, tmp_path):
    for name in files.split():
        save_tone(tmp_path / "data" / name, 500)
    if zipped:
        shutil.make_archive(tmp_path / "data", "zip", tmp_path / "data")
    splits, found = read(tmp_path / ("data.zip" if zipped else "data"))
    assert ({split: own.labels.tolist() for split, own in splits.items()}, found) == (labels, names)


def test_a_sound_with_no_label_is_named(tmp_path):
    for name in ("0_al_1.wav", "take.wav"):
        save_tone(tmp_path / name, 500)
    with pytest.raises(InputError, match=r"take\.wav has no label"):
        read(tmp_path)


def test_nmnist_stays_as_events_until_a_batch_is_asked_for(tmp_path):
    for number in range(200):
        (folder := tmp_path / "Train" / str(number % 2)).mkdir(parents=True, exist_ok=True)
        # (x, y) = (33, 2), on, at 0x7ABCDE µs; and (0, 1), off, at 5 µs.
        (folder / f"{number}.bin").write_bytes(bytes([33, 2, 0xFA, 0xBC, 0xDE, 0, 1, 0, 0, 5]))
    tracemalloc.start()
    (found,) = read(tmp_path)[0].values()
    assert tracemalloc.get_traced_memory()[1] < 2e6  # dense, they are 1.5 GB
    tracemalloc.stop()
    assert sum(item.nbytes for item in found.items) == 200 * 2 * 7
    assert found.batch(slice(1)).x.nonzero().tolist() == [[0, 0, 0, 1, 0], [804, 0, 1, 2, 33]]
    assert found.count_steps(found.items[0]) == 805
    (folder / "1.bin").write_bytes(bytes(7))
    with pytest.raises(InputError, match=r"1\.bin is cut off"):
        read(tmp_path)


@pytest.mark.parametrize("packing", ["", ".gz", ".zip"])
def test_heidelbergs_layout(packing, tmp_path):
    with h5py.File(content := io.BytesIO(), "w") as file:
        times = file.create_dataset("spikes/times", (3,), h5py.vlen_dtype(np.float16))
        units = file.create_dataset("spikes/units", (3,), h5py.vlen_dtype(np.uint16))
        times[0], units[0], times[1], units[1] = [0.005, 0.025, 0.026], [699, 3, 3], [0.5], [0]
        file["labels"], file["extra/speaker"] = np.array([19, 0, 1], np.uint16), [1, 2, 3]
    for split in ("train", "test"):
        path, raw = tmp_path / f"shd_{split}.h5{packing}", content.getvalue()
        path.write_bytes(gzip.compress(raw) if packing == ".gz" else raw)
        if packing == ".zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr(path.stem, raw)
    splits = read(tmp_path)[0]
    x, lengths, labels = splits["test"].batch(slice(None))
    assert (set(splits), lengths.tolist(), labels.tolist()) == (
        {"train", "test"},
        [3, 51, 1],
        [19, 0, 1],
    )
    assert (x.shape[2], x[0, 0, 699], x[2, 0, 3], x[50, 1, 0], x.sum()) == (700, 1, 2, 1, 4)
    assert read(path)[0].popitem()[1].labels.tolist() == [19, 0, 1]
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="truncated"):
        read(path)


X, Y = np.random.default_rng(0).normal(size=(6, 5, 2)), np.arange(30).reshape(6, 5) % 3


@pytest.mark.parametrize("save", [np.savez, lambda file, **arrays: scipy.io.savemat(file, arrays)])
@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (Y[:, 0], Y[:, 0]),
        (np.eye(3)[Y[:, 0]], Y[:, 0]),
        (Y, Y),
        (np.eye(3)[Y], Y),
        (Y - 2, (Y - 2).clip(-1)),
    ],
)
def test_arrays_with_a_label_for_each_sequence_or_step(save, y, expected, tmp_path):
    save(path := tmp_path / f"own.{'npz' if save is np.savez else 'mat'}", X=X, y=y, t=Y)
    found = read(path)[0]["all"]
    assert np.array_equal(found.labels, expected)
    assert np.allclose(found.batch(slice(None)).x.transpose(0, 1), X)


def test_nan_pads_the_end_and_is_a_gap_elsewhere(tmp_path):
    (x := X.copy())[1, 3:] = np.nan
    np.savez(tmp_path / "a.npz", x=x, y=Y)
    batch = read(tmp_path)[0]["all"].batch(slice(2))
    assert (batch.lengths.tolist(), batch.labels[:, 1].tolist()) == ([5, 3], [2, 0, 1, -1, -1])
    x[4, 2, 0] = np.nan
    np.savez(tmp_path / "a.npz", x=x, y=Y)
    assert read(tmp_path)[0]["all"].items[4][2, 0] == pytest.approx((x[4, 1, 0] + x[4, 3, 0]) / 2)
    x[4, 2, 0] = np.inf
    np.savez(tmp_path / "a.npz", x=x, y=Y)
    with pytest.raises(InputError, match="sequence 4, has an infinite value"):
        read(tmp_path)


def test_the_qt_database_is_read_as_published(external):
    test = read(external / "data" / "ECG")[0]["test"]
    stored = scipy.io.loadmat(external / "data" / "ECG" / "QTDB_test.mat")
    x, _, labels = test.batch(slice(None))
    assert np.array_equal(x.transpose(0, 1), stored["x"][:, :1300])
    assert np.array_equal(labels.T, stored["y"][:, :1300].argmax(2))


def test_distortions_keep_labels_with_their_steps_and_counts_whole():
    generator, steps = torch.Generator().manual_seed(0), [torch.arange(1, n) for n in (30, 21)]
    batch = snn.pad_batch([(own[:, None], own) for own in steps])
    x, lengths, labels = distort_sequences(batch, generator, stretch=0.4)
    assert not torch.equal(lengths, batch.lengths)
    assert torch.equal(x[..., 0], labels.clamp(min=0).float())
    (frames := torch.zeros(3, 2, 9, 9))[:, 1, 4, 2] = 5
    affine = {"rotation": 0, "scale": 0, "shear": 0, "shift": 2}
    moved = distort_sequences(snn.pad_batch([(frames, 0)] * 20), generator, **affine).x
    assert (moved[:, :, 1].flatten(2).amax(2) == 5).all()
    assert torch.equal(moved[0], moved[2])
    assert len(moved[0].nonzero()[:, 2:].unique(dim=0)) > 5


@pytest.fixture
def mock_github(tmp_path, monkeypatch):
    """Serves its folder on loopback, in place of the pinned addresses."""
    (served := tmp_path / "served").mkdir()
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=partial(server.serve_forever, 0.01)).start()
        for name, files in downloads.PINNED.items():
            urls = [
                f"http://127.0.0.1:{server.server_port}/{u.rpartition('/')[2]}" for u in files.urls
            ]
            monkeypatch.setitem(downloads.PINNED, name, files._replace(urls=urls))
        monkeypatch.setattr(downloads, "cache_folder", lambda: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        server.shutdown()


def test_downloads_are_checked_and_whole_or_absent(mock_github, external, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"404.*--data"):
        data.locate(None, "ecg")
    for file in (external / "data" / "ECG").iterdir():
        (mock_github / file.name).write_bytes(file.read_bytes()[:-1] + b"?")
    with pytest.raises(InputError, match="checksum"):
        data.locate(None, "ecg")
    assert list((tmp_path / "cache" / "data").iterdir()) == []
    for file in (external / "data" / "ECG").iterdir():
        shutil.copyfile(file, mock_github / file.name)
    assert data.portable_name(data.locate(None, "ecg")) == "ecg"

    commit = downloads.PINNED["FSDD"].urls[0].rpartition("/")[2]
    with zipfile.ZipFile(mock_github / commit, "w") as archive:
        for file in (external / "data" / "FSDD" / "recordings").iterdir():
            archive.write(file, f"free-spoken-digit-dataset-{commit}/recordings/{file.name}")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "speech").mkdir()  # the user's own counts only where they name it
    assert data.locate("speech").resolve() == tmp_path / "speech"
    with data.SequenceDataSet.open(data.locate(None, "speech")) as source:
        assert [len(source._source.parts_of(split)) for split in ("train", "test")] == [2700, 300]
