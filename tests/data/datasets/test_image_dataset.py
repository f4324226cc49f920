import gzip
import hashlib
import io
import struct

import pytest
import torch
import torchvision

from snntorchlite import data
from snntorchlite.data.discovery.downloads import IDX_DOWNLOADS, IDX_FILES, IdxDownload
from snntorchlite.data.transforms.augmentation import distort
from snntorchlite.errors import InputError
from tests.conftest import idx

IMAGES = "train-images-idx3-ubyte"


def test_the_sample_is_small_balanced_and_real(external):
    assert sum(path.stat().st_size for path in data.SAMPLE.iterdir()) <= 1_500_000
    for split in ("train", "test"):
        sample, full = (
            data.read_split(p, split) for p in (data.SAMPLE, external / "data" / "MNIST")
        )
        assert len(set(sample.labels.bincount().tolist())) == 1
        assert torch.equal(sample.pixels[:1000], full.pixels[:1000])
        assert torch.equal(sample.labels[:1000], full.labels[:1000])


def test_gzipped_and_floating_point_files_read_the_same(folder, digits):
    expected = digits.pixels[:300]
    for content in (
        gzip.compress(idx(expected.numpy())),
        idx((expected / 255).numpy().astype(">f4"), 0x0D),
    ):
        (folder / IMAGES).write_bytes(content)
        assert torch.equal(data.read_split(folder, "train").pixels, expected)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-1], "truncated"),
        (lambda content: content[:6], "truncated"),
        (lambda content: gzip.compress(content)[:-100], "truncated"),
        (lambda content: b"<html>Not found</html>", "not an IDX file"),
        (lambda content: struct.pack(">4I", 0x803, 2**32 - 1, 2**20, 28), "over the limit"),
        (lambda content: idx(torch.randn(300, 28, 28).numpy().astype(">f4"), 0x0D), "negative"),
        (lambda content: idx(torch.zeros(7, 28, 28).byte().numpy()), r"\[7, 28, 28\].*\[300\]"),
    ],
)
def test_damaged_files_are_named(damage, message, folder):
    (folder / IMAGES).write_bytes(damage((folder / IMAGES).read_bytes()))
    with pytest.raises(InputError, match=f"{IMAGES}.*{message}"):
        data.read_split(folder, "train")


@pytest.mark.parametrize(("name", "kind"), [("mnist", "MNIST"), ("fashion", "FashionMNIST")])
def test_a_download_times_out_and_is_whole_or_absent(name, kind, folder, tmp_path, monkeypatch):
    files = {f"{path.name}.gz": gzip.compress(path.read_bytes(), 1) for path in folder.iterdir()}
    checksums = [hashlib.md5(files[file]).hexdigest() for file in IDX_FILES]
    served, timeouts = dict(files), []

    def urlopen(url, timeout):
        timeouts.append(timeout)
        mirror, file = url.split("/")
        if mirror == "stalled":
            raise TimeoutError("timed out")
        return io.BytesIO(served[file])

    monkeypatch.setattr(data.discovery.downloads, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(data.discovery.downloads, "urlopen", urlopen)
    monkeypatch.setitem(IDX_DOWNLOADS, kind, IdxDownload(("stalled/", "working/"), checksums))
    served[IDX_FILES[-1]] = b"cut off"
    with pytest.raises(InputError, match=r"timed out.*checksum is wrong.*--data FOLDER"):
        data.locate(name)
    assert not list((tmp_path / "cache" / "data").iterdir())
    served.update(files)
    assert len(data.read_split(data.locate(name), "test").labels) == 100
    data.locate(name)
    assert timeouts == [60] * 16  # two attempts at four files on two mirrors


@pytest.mark.parametrize("kind", IDX_DOWNLOADS)
def test_the_downloads_are_those_of_torchvision(kind):
    ours, theirs = IDX_DOWNLOADS[kind], getattr(torchvision.datasets, kind)
    assert set(ours.mirrors) & set(theirs.mirrors)
    assert list(zip(IDX_FILES, ours.checksums, strict=True)) == theirs.resources


def test_a_shift_moves_the_ink_and_keeps_it(digits):
    moved = distort(digits.pixels[:50], torch.Generator().manual_seed(0), shift=1.5)
    assert not torch.equal(moved, digits.pixels[:50])
    torch.testing.assert_close(moved.sum((1, 2)), digits.pixels[:50].sum((1, 2)), rtol=0.05, atol=0)
