"""Data sets laid out as their publishers and their download sites leave them."""

import gzip
import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

from snntorchlite import data
from snntorchlite.training import checkpoint, legacy_data_reading, loop
from tests.conftest import idx
from tests.data.formats.test_formats import HEADER, assert_reads, lines, table

ONCE = "--set", "epochs=1", "--out", "r"


@pytest.fixture
def parts(digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()
    ends = {"train": (0, 60), "validation": (60, 80), "test": (80, 110)}
    return {split: digits.take(slice(*end)) for split, end in ends.items()}


def in_folders(folder, images):
    for number, (pixels, label) in enumerate(zip(*images, strict=True)):
        Path(folder, str(int(label))).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.numpy()).save(Path(folder, str(int(label)), f"{number}.png"))


def in_idx(prefix, images, labels=None):
    Path(f"{prefix}-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(images.pixels.numpy())))
    name, content = labels or ("idx1-ubyte", idx(images.labels.byte().numpy()))
    Path(f"{prefix}-labels-{name}.gz").write_bytes(gzip.compress(content))


def png(pixels):
    Image.fromarray(pixels.numpy()).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def folders(parts):
    for name, images in zip(("Training", "VALID", "testSet/testSet"), parts.values(), strict=True):
        in_folders(f"set/{name}", images)


def tables(parts):
    for name, images in zip(("my_Train", "my_dev", "my_test"), parts.values(), strict=True):
        Path(f"set/{name}.csv").write_text(HEADER + table(images))


def kmnist(parts):
    for split, (pixels, labels) in parts.items():
        np.savez_compressed(f"set/kmnist-{split}-imgs.npz", pixels)
        np.savez_compressed(f"set/kmnist-{split}-labels.npz", labels.byte())


def medmnist(parts):
    arrays = {}
    for name, (pixels, labels) in zip(("train", "val", "test"), parts.values(), strict=True):
        colour = pixels[..., None].expand(-1, -1, -1, 3)
        arrays |= {f"{name}_images": colour, f"{name}_labels": labels[:, None].byte()}
    np.savez_compressed("set/dermamnist.npz", **arrays)


def one_hot_npy(parts):
    for split, (pixels, labels) in parts.items():
        np.save(f"set/X_{split}.npy", pixels.flatten(1) / 127.5 - 1)
        np.save(f"set/y_{split}.npy", np.eye(10)[labels])


def qmnist(parts):
    for split, images in parts.items():
        rows = np.column_stack([images.labels, np.full((len(images.labels), 7), 2100)])
        in_idx(f"set/qmnist-{split}", images, ("idx2-int", idx(rows.astype(">i4"), 0x0C)))


def emnist(parts):
    for split, images in parts.items():
        in_idx(f"set/emnist-digits-{split}", images.transposed())


def hugging_face(parts, names=tuple("0123456789"), folder="set/mnist"):
    arrow, parquet = (pytest.importorskip(name) for name in ("pyarrow", "pyarrow.parquet"))
    Path(folder).mkdir()
    info = json.dumps({"info": {"features": {"label": {"names": names, "_type": "ClassLabel"}}}})
    for split, images in parts.items():
        for shard, (pixels, labels) in enumerate(zip(*(t.chunk(2) for t in images), strict=True)):
            columns = {
                "image": [{"bytes": png(p), "path": None} for p in pixels],
                "label": labels.tolist(),
            }
            rows = arrow.table(columns, metadata={"huggingface": info})
            parquet.write_table(rows, f"{folder}/{split}-0000{shard}-of-00002-{shard}fa3.parquet")


def wide_parquet(parts):
    arrow, parquet = (pytest.importorskip(name) for name in ("pyarrow", "pyarrow.parquet"))
    for split, (pixels, labels) in parts.items():
        columns = {f"pixel{n}": column for n, column in enumerate(pixels.flatten(1).T.numpy(), 1)}
        parquet.write_table(
            arrow.table(columns | {"class": [*map(str, labels.tolist())]}), f"set/{split}.parquet"
        )


def in_order(images):
    return images.take(torch.argsort(images.labels, stable=True))


@pytest.mark.parametrize(
    "save",
    [folders, tables, kmnist, medmnist, one_hot_npy, qmnist, emnist, hugging_face, wide_parquet],
)
@pytest.mark.parametrize("is_zipped", [False, True])
def test_every_split_is_read_as_it_was(save, is_zipped, parts):
    save(parts)
    path = Path(shutil.make_archive("archive (1)", "zip", ".", "set") if is_zipped else "set")
    with data.ImageDataSet.open(path) as source:
        assert source.class_names() is None
        for split, expected in parts.items():
            torch.testing.assert_close(
                in_order(source.read(split)), in_order(expected), rtol=0, atol=0
            )
    assert not any(folder.exists() for folder in source.unpacked.values())


def test_a_validation_split_is_used_as_one_and_the_run_says_what_it_read(parts, run):
    in_folders("set/train", parts["train"])
    in_folders("set/val", parts["validation"])
    code, out, err = run("train", "--data", "set", *ONCE)
    assert code == 0
    assert "Read 60 training and 20 validation images of 28 × 28, in 10 classes; labels from" in err
    report, metrics = (
        json.loads(Path("r/result.json").read_text()),
        Path("r/metrics.csv").read_text(),
    )
    assert (report["images"], len(report["confusion"])) == (20, 10)
    assert f",{report['accuracy']:g}," in metrics
    assert Image.open("r/examples.png").height > 500
    assert out.splitlines()[0] in run("evaluate", "r").out


def test_a_class_may_be_called_train(parts):
    for name in ("car", "ship", "train"):
        in_folders(f"set/{name}", parts["test"])
    with data.ImageDataSet.open(Path("set")) as source:
        assert source.class_names() == ["car", "ship", "train"]


def test_splits_of_unknown_names_are_pointed_out(parts, run):
    for name in ("lernen", "prüfen"):
        in_folders(f"set/{name}", parts["test"])
    assert "lernen and prüfen are taken as classes" in run("train", "--data", "set", *ONCE).err


@pytest.mark.parametrize("is_zipped", [False, True])
def test_kaggles_folder(is_zipped, parts, run):
    Path("set/train.csv").write_text(HEADER + table(parts["train"]))
    unlabelled = lines(HEADER + table(parts["test"]), lambda _, line: line.partition(",")[2])
    Path("set/test.csv").write_text(unlabelled)
    Path("set/sample_submission.csv").write_text("ImageId,Label\n1,0\n")
    for file in list(Path("set").iterdir()) if is_zipped else ():
        shutil.make_archive(file, "zip", "set", file.name)
        file.unlink()
    err = run("train", "--data", "set", *ONCE).err
    assert "test.csv is left out: it has no labels; labels from the column 'label'" in err
    assert json.loads(run("evaluate", "r", "--json").out)["images"] == 9


def test_one_set_among_several(parts, refused, run):
    emnist(parts)
    for split, images in parts.items():
        in_idx(f"set/emnist-letters-{split}", data.Images(images.pixels, images.labels + 1))
    Path("set/emnist-letters-mapping.txt").write_text(
        "".join(f"{n} {64 + n} {96 + n}\n" for n in range(1, 27))
    )
    assert "set/emnist-digits, set/emnist-letters" in refused("evaluate", "mnist", "--data", "set")
    shutil.make_archive("gzip", "zip", ".", "set")
    for name in (
        "set/emnist-digits",
        "set/digits",
        "gzip.zip/emnist-digits",
        "set/emnist-digits-train-images-idx3-ubyte.gz",
    ):
        assert_reads(data.locate(name), "test", parts["test"])
    assert "has no data set 'emnist-mnist'" in refused("train", "--data", "gzip.zip/emnist-mnist")
    assert "turned upright" in run("train", "--data", "set/emnist-letters", *ONCE).err
    assert checkpoint.read_checkpoint(Path("r", checkpoint.FILE_NAME)).recipe.class_names[1:3] == [
        "A",
        "B",
    ]
    assert run("evaluate", "r").code == 0


def test_hugging_faces_class_names_and_unlabelled_test_set(parts):
    unlabelled = data.Images(parts["test"].pixels, parts["test"].labels * 0 - 1)
    hugging_face(parts | {"test": unlabelled}, names=list("abcdefghij"))
    with data.ImageDataSet.open(Path("set")) as source:
        assert (source.class_names()[2], source.test_split) == ("c", "validation")


def test_one_class_is_refused_for_training_and_pointed_out_in_testing(parts, run, refused):
    Path("set/all.csv").write_text(lines(table(parts["train"]), lambda _, line: "0" + line[1:]))
    assert "has the label 0" in refused("train", "--data", "set")
    assert "that class alone" in run("evaluate", "mnist", "--data", "set").err


def test_bad_zips(parts, refused, monkeypatch):
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/train.csv", table(parts["train"])[:-99])
        archive.writestr("../outside.csv", "")
    assert "a.zip/inner/train.csv, line 60" in refused("train", "--data", "a.zip")
    assert not Path("outside.csv").exists()
    Path("cut.zip").write_bytes(Path("a.zip").read_bytes()[:999])
    assert "truncated" in refused("train", "--data", "cut.zip")
    monkeypatch.setattr(data.formats.file_checks, "LARGEST_ARRAY", 9999)
    assert "over the limit" in refused("train", "--data", "a.zip")


def test_control_codes_in_a_name_never_reach_the_terminal(parts, run, refused):
    Path(name := "set/a\x1b[2Jb\n.csv").write_text("no table")
    assert r"a\x1b[2Jb\n.csv" in refused("train", "--data", name)
    Path(name).write_text(table(parts["train"]))
    assert "\x1b" not in "".join(
        run("train", "--data", name, "--set", "epochs=1", "--out", "r\x1b")[1:]
    )


def test_a_run_of_the_first_release_goes_on_with_its_own_reading(parts, run, monkeypatch):
    """That one left EMNIST transposed, and used no validation split."""
    emnist(parts)
    command = "train", "--data", "set", "--set", "epochs=2", "--out"
    epoch = loop._epoch
    with monkeypatch.context() as patch:
        patch.setattr(legacy_data_reading, "READER_VERSION", 1)
        patch.setattr(data.ImageDataSet, "is_transposed", False)
        patch.setattr(data.ImageDataSet, "splits", ["train", "test"])
        run(*command, "whole")
        patch.setattr(loop, "_epoch", lambda *a: 1 / 0 if a[2] else epoch(*a))
        with pytest.raises(ZeroDivisionError):
            run(*command, "broken")
    assert run(*command, "broken", "--resume").code == 0
    tensors = (
        safetensors.torch.load_file(f"{name}/{checkpoint.FILE_NAME}")
        for name in ("whole", "broken")
    )
    torch.testing.assert_close(*tensors, rtol=0, atol=0)
    expected = json.loads(Path("whole/result.json").read_text())["confusion"]
    assert json.loads(run("evaluate", "whole", "--json").out)["confusion"] == expected
    assert json.loads(run("evaluate", "deep", "--data", "set", "--json").out)["accuracy"] > 0.9


@pytest.mark.parametrize(
    ("split", "strays"),
    [("set/data/train", ["set/assets"]), ("set/train", ["set/predict", "set/samples"])],
)
def test_stray_pictures_beside_the_splits_are_no_classes(split, strays, parts):
    in_folders(split, parts["train"])
    if "data" in split:
        in_folders("set/data/test", parts["test"])
    for folder in map(Path, strays):
        folder.mkdir()
        (folder / "banner.png").write_bytes(png(parts["test"].pixels[0]))
    assert_reads(Path("set"), "train", in_order(parts["train"]))


def test_layouts_that_would_be_misread_are_refused(parts, refused):
    in_folders("a", parts["train"])
    in_folders("a/test", parts["test"])
    assert "move them into train" in refused("train", "--data", "a")
    np.savez("b.npz", x=(parts["train"].pixels / 255 - 0.13) / 0.31, y=parts["train"].labels)
    assert "normalising" in refused("train", "--data", "b.npz")
    for name in ("X_train", "y_train"):
        Path(f"set/{name}.csv").write_text("0\n")
    assert "join them" in refused("train", "--data", "set")


def test_a_table_beside_a_test_table_and_its_copy(parts):
    Path("set/mnist").mkdir()
    for name, split in (("mnist", "train"), ("mnist/mnist", "train"), ("mnist_test", "test")):
        Path(f"set/{name}.csv").write_text(table(parts[split]))
    Path("set/sample_submission.csv").write_text("ImageId,Label\n1,0\n")
    for split in ("train", "test"):
        assert_reads(Path("set"), split, parts[split])


def test_arrays_in_one_piece_that_overshoot_a_little(parts):
    pixels, labels = parts["train"]
    np.savez("a.npz", x_train=(pixels / 255).where(pixels < 255, 1.04), y_train=labels)
    assert_reads(Path("a.npz"), "all", parts["train"])


def test_a_lone_validation_folder_is_not_both_trained_and_tested_on(parts, run):
    in_folders("set/val", parts["train"])
    outcome = run("train", "--data", "set", *ONCE)
    assert outcome.code == 0
    held_out = int(re.search(r"(\d+) of its images are held out", outcome.err)[1])
    assert 0 < held_out < 30
    assert f"on {held_out} test images" in outcome.out


@pytest.mark.parametrize("name", ["images", "data", "test"])
def test_one_folder_of_loose_pictures_is_refused(name, parts, refused):
    Path("set", name).mkdir()
    for number, pixels in enumerate(parts["test"].pixels[:3]):
        Image.fromarray(pixels.numpy()).save(Path("set", name, f"{number}.png"))
    assert "folder for each class" in refused("train", "--data", "set", *ONCE)
