import gzip
import io
import json
import shutil
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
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


def last(text):
    return lines(text, lambda _, line: ",".join(line.split(",", 1)[::-1]))


def numbers(count):
    return ",".join(map(str, range(count))) + "\n"


def indexed(text):
    return lines(text, lambda n, line: f"{n - 1 if n else ''},{line}")


def scaled(text, change):
    rows = (line.split(",") for line in text.splitlines())
    return "".join(
        ",".join([f"{row[0]}.0", *(change(int(c)) for c in row[1:])]) + "\n" for row in rows
    )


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
    "label last, no header": lambda text: last(text).encode(),
    "label last, under pandas' numbers": lambda text: (numbers(785) + last(text)).encode(),
    "and with its index": lambda text: indexed(numbers(785) + last(text)).encode(),
    "an index, and no header": lambda text: lines(
        text, lambda n, line: f"{n + 300},{line}"
    ).encode(),
    "label last, by any name": lambda text: (HEADER[6:-1] + ",kind\n" + last(text)).encode(),
    "category": lambda text: (numbers(784)[:-1] + ",category\n" + last(text)).encode(),
    "R": lambda text: (
        "V"
        + numbers(785).replace(",", ",V")
        + lines(last(text), lambda n, line: f'"{n + 1}",{line}')
    ).encode(),
    "file names": lambda text: lines(last(text), lambda n, line: f"img_{n}.png,{line}").encode(),
    "joined files": lambda text: (
        numbers(785) + text.replace("\n", "\n" + numbers(785), 1)
    ).encode(),
    "fractions": lambda text: scaled(text, lambda level: f"{level / 255:.4g}").encode(),
    "USPS": lambda text: (
        scaled(text, lambda level: f"{level / 127.5 - 1:.4f}").replace(",", " ").encode()
    ),
    "comments": lambda text: f"# {HEADER}{text}# the end\n".encode(),
    "gzipped": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("rows", [12, 40])
def test_csv_as_people_save_it(way, rows, tmp_path, digits, monkeypatch):
    monkeypatch.setattr(data.formats.csv_table, "_BLOCK_VALUES", 785 * 15)
    some = digits.take(slice(rows))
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
        (
            lambda text: lines(text, lambda n, line: f"{n / 8}{line[1:]}"),
            "first column holds 0.125",
        ),
        (lambda text: text.replace(",0,", ",nan,", 1), "line 1, column 2: 'nan'"),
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


@hypothesis.given(
    st.booleans(),
    st.booleans(),
    st.sampled_from([2, 10, 25]),
    st.sampled_from([16, 255]),
    st.integers(0, 99),
)
def test_the_label_is_found_where_corners_are_not_black(is_last, has_index, classes, white, seed):
    """As in photos: every pixel varies, and a corner holds small whole numbers too."""
    generator = np.random.default_rng(seed)
    rows = 900  # with few rows, 25 classes can be distributed like 17 grey levels by chance
    brightness = generator.random((rows, 1)) * white
    pixels = (brightness + generator.normal(0, 1, (rows, 16))).clip(0, white).astype(int)
    labels = generator.integers(classes, size=rows)
    columns = [generator.permutation(rows)] * has_index + [labels, pixels][:: -1 if is_last else 1]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "t.csv"), np.column_stack(columns), "%d", ",")
        found = data.read_split(path, "all")
    assert np.array_equal(found.labels, labels)
    assert np.array_equal(found.pixels.flatten(1), pixels)


def test_row_numbers_are_no_labels(tmp_path, digits):
    text = lines(table(digits.take(slice(50))), lambda n, line: f"{n}{line[1:]}")
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match="row number"):
        data.read_split(tmp_path / "t.csv", "test")


@pytest.mark.parametrize(
    ("name", "shape"), [("digits", (1797, 8, 8)), ("mnist_5k", (5000, 28, 28))]
)
def test_scikit_learns_and_mlxtends_files(name, shape, external):
    path = external / "files" / "tables" / f"{name}.csv.gz"
    found, rows = data.read_split(path, "all"), np.loadtxt(path, delimiter=",")
    assert found.pixels.shape == shape
    assert np.array_equal(found.labels, rows[:, -1])
    assert np.array_equal(found.pixels.flatten(1), rows[:, :-1])


@pytest.mark.parametrize("ending", ["", ".0"])
def test_a_csv_takes_little_more_memory_than_its_images(ending, tmp_path, digits, monkeypatch):
    monkeypatch.setattr(data.formats.csv_table, "_BLOCK_VALUES", 785 * 20)
    (path := tmp_path / "t.csv").write_text(table(digits).replace(",", f"{ending},"))
    tracemalloc.start()
    assert_reads(path, "all", digits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * path.stat().st_size
