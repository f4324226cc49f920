import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import snntorchlite as snn
from snntorchlite.data.cameras import camera_formats
from snntorchlite.data.cameras.files import read_camera_file
from snntorchlite.errors import InputError
from tests.recordings import read, save_rows


def made_up(count=300, width=240, height=180, start=0, seed=0):
    rng = np.random.default_rng(seed)
    t = start + np.sort(rng.integers(90_000, size=count))
    return {
        "t": t,
        **{k: rng.integers(n, size=count) for k, n in zip("xyp", (width, height, 2), strict=True)},
    }


def assert_same(found, expected):
    assert found.dtype.names == ("t", "x", "y", "p")
    for name in "txyp":
        assert np.array_equal(found[name], expected[name]), name


def rows(events, order="txyp"):
    return list(zip(*(events[name].tolist() for name in order), strict=True))


def save_evt2(path, events, header=b"% evt 2.0\n"):
    """As Prophesee's documentation lays the words out."""
    words = []
    for t, x, y, p in rows(events):
        words += [8 << 28 | (t >> 6) % 2**28, p << 28 | (t & 63) << 22 | x << 11 | y, 10 << 28]
    path.write_bytes(header + np.array(words, "<u4").tobytes())


def save_evt3(path, events):
    words = []
    for t, x, y, p in rows(events):
        words += [8 << 12 | t >> 12, 6 << 12 | t & 4095, y, 2 << 12 | p << 11 | x]
    header = b"% format EVT3;height=180;width=240\n% end\n"
    path.write_bytes(header + np.array(words, "<u2").tobytes())


def save_bin(path, events):
    records = [[x, y, p << 7 | t >> 16, t >> 8 & 255, t & 255] for t, x, y, p in rows(events)]
    path.write_bytes(np.array(records, np.uint8).tobytes())


def save_structured(path, events):
    fields = [events["x"], events["y"], events["p"] > 0, events["t"]]
    np.save(path, np.rec.fromarrays(fields, names="x,y,polarity,timestamp"))


WRITERS = {
    "evt2.raw": save_evt2,
    "evt3.raw": save_evt3,
    "atis.bin": save_bin,
    "structured.npy": save_structured,
    "plain.npy": lambda path, e: np.save(path, np.c_[e["x"], e["y"], e["t"] / 1e6, 2 * e["p"] - 1]),
    "jelly.npz": lambda path, e: np.savez(path, **e),
    "seconds.txt": lambda path, e: save_rows(path, rows(e | {"t": e["t"] / 1e6}), [240, 180], " "),
    "metavision.csv": lambda path, e: save_rows(path, rows(e, "xypt")),
    "named.csv": lambda path, e: save_rows(
        path, rows(e | {"t": e["t"] / 1e3}, "pyxt"), ["Polarity", "y", "x", "time [ms]"], ";"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_events_that_were_written(name, tmp_path):
    if name == "evt3.raw":
        pytest.importorskip("evt3")
    WRITERS[name](tmp_path / name, made_up())
    assert_same(snn.read_events(str(tmp_path / name)), made_up())


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_in_class_folders(name, tmp_path):
    if name == "evt3.raw":
        pytest.importorskip("evt3")
    for number in range(4):
        (folder := tmp_path / "ab"[number % 2]).mkdir(exist_ok=True)
        WRITERS[name](folder / f"{number}{name}", made_up(2000, seed=number))
    splits, names, summary = read(tmp_path, "dt=10")
    x, _, labels = splits["all"].batch(slice(None))
    assert (names, labels.tolist(), x.shape) == (["a", "b"], [0, 0, 1, 1], (9, 4, 2, 45, 60))
    assert "240 × 180 pixels pooled in squares of 4" in summary
    events = made_up(2000)
    counts = np.zeros((2, 45, 60))
    np.add.at(counts, (events["p"], events["y"] // 4, events["x"] // 4), 1)
    assert np.array_equal(x[:, 0].sum(0), counts)


@given(st.integers(0, 2**34 - 1), st.sampled_from([4, 20, 4096]))
def test_evt2_across_chunks_and_the_clocks_overflow(tmp_path_factory, start, chunk_bytes):
    path = tmp_path_factory.mktemp("evt2") / "a.raw"
    events = made_up(20, 2048, 2048)
    events["t"] += (start if start % 2 else 2**34 - 5) - events["t"][0]
    save_evt2(path, events)
    with pytest.MonkeyPatch.context() as patch, path.open("rb") as file:
        camera_formats._read_raw_header(file)
        patch.setattr(camera_formats, "_CHUNK_BYTES", chunk_bytes)
        assert_same(np.concatenate(list(camera_formats._decode_evt2(file, path))), events)


def test_real_prophesee_files_agree_with_expelliarmus(external):
    expelliarmus = pytest.importorskip("expelliarmus")
    pytest.importorskip("evt3")
    folder = external / "files" / "events"
    assert_same(
        snn.read_events(folder / "evt2.raw"), expelliarmus.Wizard("evt2").read(folder / "evt2.raw")
    )
    found = snn.read_events(folder / "evt3_sample.raw")
    assert_same(found[:5000], np.load(folder / "evt3_structured.npy"))
    # expelliarmus counts overflows of this file's clock that its words of time do not show.
    expected = expelliarmus.Wizard("evt3").read(folder / "evt3_sample.raw")
    assert_same(
        found, {"t": found["t"], "x": expected["x"], "y": expected["y"], "p": expected["p"]}
    )
    assert not ((found["t"] - expected["t"]) % 4096).any()


def test_a_real_aedat4_file(external, tmp_path):
    aedat = pytest.importorskip("aedat")
    path = external / "files" / "events" / "sample.aedat4"
    expected = np.concatenate([own["events"] for own in aedat.Decoder(path) if "events" in own])
    assert_same(snn.read_events(path), expected)
    assert read_camera_file(path).sensor_size == (320, 240)
    (tmp_path / "cut.aedat4").write_bytes(path.read_bytes()[:500_000])
    with pytest.raises(InputError, match="truncated"):
        snn.read_events(tmp_path / "cut.aedat4")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.aedat", b"#!AER-DAT3.1\r\n", r"AEDAT 3\.1.*tonic"),
        ("a.raw", b"% evt 2.1\n", r"EVT 2\.1.*metavision_file_to_csv"),
        ("a.raw", b"\0" * 8, "has no line"),
        ("a.raw", b"% evt 2.0\n\0\0\0\x80\0", "ends within an event"),
        ("a.dat", b"% Date\n", "Prophesee's DAT"),
        ("a.es", b"Event Stream", "event_stream"),
        ("a.bin", np.random.default_rng(0).bytes(5000), "not in N-MNIST's format"),
        ("a.txt", b"1.5 2.5 3.5 4.5\n" * 3, "no columns that are clearly"),
        ("a.csv", b"t,x,y,p\n1,-2,3,1\n", "invalid event"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        snn.read_events(tmp_path / name)


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "evt3", None)
    save_evt3(tmp_path / "a.raw", made_up())
    with pytest.raises(InputError, match="pip install evt3"):
        snn.read_events(tmp_path / "a.raw")


def test_spikingjellys_frames_are_sequences_and_not_events(tmp_path):
    frames = np.random.default_rng(0).poisson(0.3, (4, 10, 2, 6, 6))
    for number, own in enumerate(frames):
        (tmp_path / str(number // 2)).mkdir(exist_ok=True)
        np.savez(tmp_path / str(number // 2) / f"{number}.npz", frames=own)
    assert np.array_equal(read(tmp_path)[0]["all"].items, frames)
    with pytest.raises(InputError, match="holds frames"):
        snn.read_events(tmp_path / "0" / "0.npz")
