import gzip
import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from snntorchlite import data
from snntorchlite.errors import InputError

HEADER = ",".join(["label", *(f"pixel{i}" for i in range(784))]) + "\n"


def table(images):
    rows = torch.cat([images.labels[:, None], images.pixels.flatten(1)], dim=1).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def assert_reads(path, split, expected):
    torch.testing.assert_close(data.read_split(path, split), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: name.replace("-idx", ".idx"),
        lambda name: f"{name}/{name.replace('-idx', '.idx')}",
        lambda name: f"MNIST/raw/{name.upper()}",
    ],
)
def test_idx_under_the_names_that_tools_leave(rename, folder, tmp_path, digits):
    for file in folder.iterdir():
        (target := tmp_path / "unzipped" / rename(file.name)).parent.mkdir(
            parents=True, exist_ok=True
        )
        shutil.copy(file, target)
        (target.parent / f"._{target.name}").write_text("a resource fork")
    assert_reads(tmp_path / "unzipped", "test", digits.take(slice(300, 400)))


def test_two_data_sets_in_one_folder_are_ambiguous(folder, tmp_path):
    shutil.copytree(data.SAMPLE, tmp_path / "other")
    with pytest.raises(InputError, match="differ"):
        data.read_split(tmp_path, "test")


def test_npz(tmp_path, digits):
    some, path = digits.take(slice(9)), tmp_path / "mnist.npz"
    np.savez_compressed(path, x_test=some.pixels[..., None] / 255, y_test=some.labels.byte())
    assert_reads(tmp_path, "test", some)
    with pytest.raises(InputError, match="no array x_train"):
        data.read_split(path, "train")
    np.savez(path, x_test=np.array([print], object), y_test=[1])
    with pytest.raises(InputError, match="never unpickled"):
        data.read_split(path, "test")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**12, 28)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x_test.npy", header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        data.read_split(path, "test")


def lines(text, change):
    return "".join(change(number, line) + "\n" for number, line in enumerate(text.splitlines()))


SAVED = {
    "plain": lambda text: text.encode(),
    "header and mark": lambda text: (HEADER + text).encode("utf-8-sig"),
    "utf-16 tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "excel": lambda text: (
        f"sep=;\nZiffern für 2026\n\n{(HEADER + text).replace(',', ';')};;;\n".encode("cp1252")
    ),
    "decimal commas": lambda text: text.replace(",", ",0;").encode(),
    "quoted": lambda text: lines(
        HEADER + text, lambda _, line: '"' + line.replace(",", '", "') + '",'
    ).encode(),
    "pandas": lambda text: lines(HEADER + text, lambda n, line: f"{n or ''},{line}").encode(),
    "numbered columns": lambda text: (",".join(map(str, range(785))) + "\n" + text).encode(),
    "label last": lambda text: lines(
        HEADER + text, lambda _, line: ",".join(line.split(",", 1)[::-1])
    ).encode(),
    "columns reversed, and a note": lambda text: lines(
        HEADER + text, lambda _, line: ",".join(["note", *line.split(",")[::-1]])
    ).encode(),
    "comments": lambda text: f"# {HEADER}{text}# the end\n".encode(),
    "gzipped": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_csv_as_people_save_it(way, tmp_path, digits):
    some = digits.take(slice(12))
    (tmp_path / "digits.csv").write_bytes(SAVED[way](table(some)))
    assert_reads(tmp_path / "digits.csv", "test", some)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-100], "line 12: 735 values"),
        (lambda text: text.replace(",0,", ",n/a,", 1), "line 1, column 2: 'n/a'"),
        (lambda text: text.replace(",0,", ",,", 1), "line 1, column 2: ''"),
        (lambda text: text.replace(",0,", ",300,", 1), "pixel value 300"),
        (lambda text: lines(text, lambda _, line: line[2:]), "784 columns"),
        (lambda text: lines(text, lambda _, line: f"{line[2:]},{line[0]}"), "labels first"),
        (lambda text: "#DIV/0!" + text[1:], "line 1, column 1: '#DIV/0!'"),
        (lambda text: HEADER, "not a data set"),
    ],
)
def test_csv_faults_are_named(damage, message, tmp_path, digits):
    (tmp_path / "digits.csv").write_text(damage(table(digits.take(slice(12)))))
    with pytest.raises(InputError, match=message):
        data.read_split(tmp_path / "digits.csv", "test")


def test_one_file_keeps_its_held_out_images_apart(run, digits):
    Path("all.csv").write_text(table(digits.take(slice(70))))
    assert (
        "10 of its images are held out"
        in run("train", "--data", "all.csv", "--set", "epochs=1", "--out", "r").err
    )
    counts = [
        json.loads(run("evaluate", m, "--data", "all.csv", "--json").out)["images"]
        for m in ("r", "mnist")
    ]
    assert counts == [10, 70]


def test_picture_folders_keep_their_class_names(run, tmp_path, digits):
    for number, (pixels, label) in enumerate(zip(*digits.take(slice(400)), strict=True)):
        if label < 2:
            image, split = Image.fromarray(pixels.numpy()), "testing" if number < 80 else "training"
            folder = tmp_path / "set" / "pngs" / split / ("zero", "one")[label]
            folder.mkdir(parents=True, exist_ok=True)
            (image if number % 5 else ImageOps.invert(image).resize((90, 90))).save(
                folder / f"{number}.png"
            )
    assert "100.00%" in run("train", "--data", "set", "--set", "epochs=3", "--out", "r").out
    results = json.loads(run("predict", "r", "set/pngs/testing/one", "--json").out)
    assert {(result["label"], result["name"]) for result in results} == {(0, "one")}
