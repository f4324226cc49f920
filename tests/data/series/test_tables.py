"""Every layout of a table gives the values that were written to it."""

import codecs
import gzip
import re
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from snntorchlite.data.formats import file_checks
from snntorchlite.data.formats.number_spelling import parse_number
from snntorchlite.errors import InputError
from tests.recordings import long_recording, named_labels, read, save_rows, waves

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # none of these layouts is doubtful

X, Y = waves()
ROWS = X[..., 0].tolist()
STEPS, STEP_LABELS = long_recording()


def assert_same(items, expected):
    assert len(items) == len(expected)
    for item, own in zip(items, expected, strict=True):
        np.testing.assert_allclose(item, own, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("names", [("0", "1"), ("-1", "1"), ("Läufer", "none"), ("7", "2024")])
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize(
    ("header", "arrange"),
    [
        (None, lambda number, row, label: [label, *row]),
        (None, lambda number, row, label: [*row, label]),
        (["", *range(41)], lambda number, row, label: [number, *row, label]),
        (["label", *range(40)], lambda number, row, label: [label, *row]),
        (
            ["id", *(f"t{step}" for step in range(40)), "y"],
            lambda number, row, label: [f"case{number}", *row, label],
        ),
    ],
)
def test_a_row_for_each_recording(header, arrange, is_sorted, names, tmp_path):
    order = np.argsort(Y) if is_sorted else range(len(Y))
    rows = [arrange(number, ROWS[i], names[Y[i]]) for number, i in enumerate(order)]
    splits, found, _ = read(save_rows(tmp_path / "a.csv", rows, header))
    assert_same(splits["all"].items, X[order])
    assert named_labels(splits["all"], found) == [names[Y[i]] for i in order]


def test_rows_of_unequal_length_with_gaps(tmp_path):
    rows = [
        [label, *row[: 20 + number]]
        for number, (row, label) in enumerate(zip(ROWS, Y, strict=True))
    ]
    rows[3][5] = ""
    rows[4] += ["NaN"] * 5
    splits, _, summary = read(save_rows(tmp_path / "a.tsv", rows, delimiter="\t"))
    assert splits["all"].lengths().tolist() == [min(40, 20 + number) for number in range(24)]
    assert splits["all"].items[3][4, 0] == pytest.approx((ROWS[3][3] + ROWS[3][5]) / 2)
    assert "T = 20 to 40 steps of 1 channel," in summary
    assert "gaps are filled" in summary


CLOCKS = {
    "time (s)": lambda step: step / 50,
    "timestamp": lambda step: f"2024-05-01 10:{step // 60:02}:{step % 60:02}",
    "Zeit": lambda step: 1_700_000_000_000 + 20 * step + step % 3,
    "": lambda step: step,
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_row_for_each_step(clock, newest_first, tmp_path):
    rows = [
        [CLOCKS[clock](step), *values, ["rest", "walk"][label]]
        for step, (values, label) in enumerate(zip(STEPS, STEP_LABELS, strict=True))
    ]
    if newest_first and clock in ("time (s)", "timestamp"):
        rows.reverse()
    splits, names, _ = read(save_rows(tmp_path / "a.csv", rows, [clock, "x", "y", "z", "activity"]))
    assert_same([np.concatenate(splits["all"].items)], [STEPS])
    labels = splits["all"].labels
    assert (names, labels[labels >= 0].tolist()) == (["rest", "walk"], STEP_LABELS.tolist())


def decimal_commas(text):
    return text.replace(",", ";").replace(".", ",")


SPREADSHEETS = {
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: decimal_commas(text).encode(),
    "mark": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "title": lambda text: ("Trial 3, left hand\nRate,50\n\n" + text).encode(),
    "padded title": lambda text: decimal_commas("Trial,,,\n,,,\n" + text + ",,,\n").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n").encode(),
    "units": lambda text: text.replace("\n", "\nm/s²,m/s²,(g),\n", 1).encode(),
    "quotes": lambda text: ('"' + text.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "total": lambda text: (text + "Total,3.5,2.5\n").encode(),
    "brackets": lambda text: re.sub(r"-([\d.]+)", r"(\1)", text).encode(),
    "accents apart": lambda text: unicodedata.normalize("NFD", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "comment": lambda text: ("# " + text).encode(),
}


@pytest.mark.parametrize("variant", SPREADSHEETS)
def test_a_table_as_spreadsheets_save_it(variant, tmp_path):
    rows = [[*values, ["früh", "spät"][y]] for values, y in zip(STEPS, STEP_LABELS, strict=True)]
    path = save_rows(tmp_path / "a.csv", rows, ["x", "y", "z", "label"])
    clean = read(path)
    path.write_bytes(SPREADSHEETS[variant](path.read_text(encoding="utf-8")))
    splits, names, summary = read(path)
    assert splits["all"].fingerprint() == clean[0]["all"].fingerprint()
    assert (names, summary) == (["früh", "spät"], clean[2])


@given(
    st.integers(-(10**9), 10**9), st.sampled_from([(",", "."), (".", ","), (" ", ","), ("", ",")])
)
def test_numbers_in_any_locale(hundredths, marks):
    thousands, decimal = marks
    text = f"{hundredths / 100:,.2f}".translate({ord(","): thousands, ord("."): decimal})
    assert parse_number(text, decimal_commas=decimal == ",") == hundredths / 100


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("has_header", [False, True])
@pytest.mark.parametrize("spell", [str, decimal_commas])
def test_a_file_for_each_recording(channels, has_header, spell, tmp_path):
    x, y = waves(channels=channels)
    for number, (item, label) in enumerate(zip(x, y, strict=True)):
        columns = list(range(channels))[:: -1 if has_header and number % 3 == 2 else 1]
        header = ["ms", *("abc"[column] for column in columns)] if has_header else None
        rows = [[20 * step, *values[columns]] for step, values in enumerate(item[: 17 + number])]
        path = save_rows(tmp_path / ["slow", "fast"][label] / f"{number:02}.csv", rows, header)
        path.write_text(spell(path.read_text()))
    (tmp_path / "README.txt").write_text("Recorded in May.")
    splits, names, _ = read(tmp_path)
    order = [*range(1, 24, 2), *range(0, 24, 2)]
    assert_same(splits["all"].items, [x[number, : 17 + number] for number in order])
    assert named_labels(splits["all"], names) == ["fast"] * 12 + ["slow"] * 12


def test_a_single_column_with_decimal_commas(tmp_path):
    for number, label in enumerate(Y):
        rows = [[decimal_commas(str(value))] for value in ROWS[number]]
        save_rows(tmp_path / str(label) / f"{number:02}.csv", rows)
    assert_same(read(tmp_path)[0]["all"].items, X[np.argsort(Y, stable=True)])


@pytest.mark.parametrize("by_time", [False, True])
def test_an_identifier_separates_recordings(by_time, tmp_path):
    x, y = waves(channels=2)
    rows = [[case, step, *x[case, step], y[case]] for case in range(24) for step in range(40)]
    rows.sort(key=lambda row: row[int(by_time)])
    splits, _, _ = read(save_rows(tmp_path / "a.csv", rows, ["id", "time", "u", "v", "label"]))
    assert_same(splits["all"].items, x)
    assert splits["all"].labels.tolist() == y.tolist()


def test_a_log_without_a_header(tmp_path):
    rows = [
        [
            33 + step // 1000,
            ["Jog", "Sit"][label],
            49 * 10**12 + step**2,
            *values[:2],
            f"{values[2]};",
        ]
        for step, (values, label) in enumerate(zip(STEPS, STEP_LABELS, strict=True))
    ]
    path = save_rows(tmp_path / "a.txt", rows)
    assert_same([np.concatenate(read(path)[0]["all"].items)], [STEPS])
    assert_same([np.concatenate(read(path, "columns=[6, 4]")[0]["all"].items)], [STEPS[:, [2, 0]]])
    save_rows(path, [[f"10:11:12.020 -> {row[3]}", row[4], row[1]] for row in rows])
    assert_same([np.concatenate(read(path)[0]["all"].items)], [STEPS[:, :2]])
    save_rows(path, [[f"{row[3]} g", row[4], row[1]] for row in rows])
    with pytest.raises(InputError, match=r"line 1, column 1: '[\d.]+ g' is not a finite number"):
        read(path)


def test_one_long_file_for_each_class_is_cut_into_windows(tmp_path):
    for label, name in enumerate(["flex", "punch"]):
        save_rows(tmp_path / f"{name}.csv", long_recording([label], 1000)[0], ["aX", "aY", "aZ"])
    splits, names, _ = read(tmp_path)
    labels = splits["all"].labels
    assert (names, labels[labels >= 0].tolist()) == (["flex", "punch"], [0] * 1000 + [1] * 1000)


def test_a_test_table_without_labels_is_left_out(tmp_path):
    header = [f"t{step}" for step in range(40)]
    save_rows(tmp_path / "train.csv", np.c_[X[..., 0], Y], [*header, "label"])
    save_rows(tmp_path / "test.csv", ROWS, header)
    splits, _, summary = read(tmp_path)
    assert (list(splits), "test.csv is left out" in summary) == (["train"], True)


def test_two_possible_label_columns_get_a_warning_and_an_option(tmp_path):
    path = save_rows(tmp_path / "a.csv", np.c_[Y, X[..., 0], np.arange(24) % 3])
    with pytest.warns(
        UserWarning, match="column 1, but could also be in column 42.*label_column=42"
    ):
        assert read(path)[0]["all"].labels.tolist() == Y.tolist()
    assert read(path, "label_column=-1")[0]["all"].labels.tolist() == [0, 1, 2] * 8


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0.1,about 2,0.3,1", r"line 12, the column 'y': 'about 2' is not a finite number"),
        ("0.1,inf,0.3,1", r"line 12, the column 'y': 'inf'"),
        ("0,1,0,2,0,3,1", "line 12: 7 values, but the header names 4"),
        ("0.1,0.2,0.3,0.5", "has the label 0.5"),
    ],
)
def test_a_bad_row_is_named(row, message, tmp_path):
    rows = np.c_[STEPS, STEP_LABELS].tolist()
    rows[10] = [row]
    with pytest.raises(InputError, match=message):
        read(save_rows(tmp_path / "a.csv", rows, ["x", "y", "z", "label"]))


def test_tables_that_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match="no column that looks like labels"):
        read(save_rows(tmp_path / "a.csv", STEPS, ["x", "y", "z"]))
    with pytest.raises(InputError, match="no column 'kind'"):
        read(tmp_path / "a.csv", "label_column=kind")
    with pytest.raises(InputError, match="no rows of numbers"):
        read(save_rows(tmp_path / "a.csv", [], ["x", "y", "label"]))
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(file_checks.LARGEST_DECODED_FILE + 1)
    with pytest.raises(InputError, match="over the limit of 1 GiB"):
        read(tmp_path / "a.csv")


def ts_text(x, labels):
    lines = [
        ":".join([*(",".join(map(str, channel)) for channel in item.T), label])
        for item, label in zip(x, labels, strict=True)
    ]
    return "# A comment\n@problemName Own\n@classLabel true Up Down\n@data\n" + "\n".join(lines)


def arff_text(x, labels):
    header = "% A comment\n@relation own\n@attribute a relational\n@end a\n@attribute b {Up,Down}"
    lines = [
        "'" + "\\n".join(",".join(map(str, channel)) for channel in item.T) + f"',{label}"
        for item, label in zip(x, labels, strict=True)
    ]
    return "\n".join([header, "@DATA", *lines])


@pytest.mark.parametrize(("suffix", "write"), [("ts", ts_text), ("arff", arff_text)])
def test_the_archives_formats(suffix, write, tmp_path):
    x, y = waves(channels=3)
    x[0, 1, 0] = np.nan
    items = [item[: 17 + number] for number, item in enumerate(x)]
    labels = [["Up", "Down"][label] for label in y]
    text = write(items, labels).replace("nan", "?")
    for split in ("TRAIN", "TEST"):
        (tmp_path / f"Own_{split}.{suffix}").write_text(text)
        (tmp_path / f"OwnDimension1_{split}.arff").write_text(arff_text(x[..., :1], labels))
    splits, names, _ = read(tmp_path)
    x[0, 1, 0] = (x[0, 0, 0] + x[0, 2, 0]) / 2
    assert_same(splits["test"].items, items)
    assert named_labels(splits["train"], names) == labels
    (tmp_path / f"Own_TEST.{suffix}").write_text(text[:-100])
    with pytest.raises(InputError, match=r"Own_TEST\.\w+, line \d+"):
        read(tmp_path)


@pytest.mark.parametrize(
    "file",
    [
        "GunPoint_TRAIN.tsv",
        "GunPoint_TRAIN.arff",
        "GunPoint_aeon.npz",
        "ECG200_TRAIN.txt",
        "BasicMotions_TRAIN.arff",
        "BasicMotions_aeon.npz",
    ],
)
def test_the_real_archive_is_the_same_in_each_format(file, external):
    expected, expected_names, _ = read(external / "data" / "UCR" / file.partition("_")[0])
    splits, names, _ = read(external / "files" / "series" / file)
    found = splits.get("train") or splits["all"]
    assert_same(found.items, expected["train"].items)
    assert named_labels(found, names) == named_labels(expected["train"], expected_names)
