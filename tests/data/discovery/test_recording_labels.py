"""Where the class of a recording comes from: its folder, its name or a table."""

import pytest

from snntorchlite.errors import InputError
from snntorchlite.training.recipe import read_recipe
from tests.recordings import save_rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def find(folder, names, *settings, paths_only=False):
    """Make empty files, and return the split and the class of each that is used."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    with read_recipe("speech", settings).open_data(folder, paths_only) as dataset:
        parts = dataset._source.parts
    return {p.path.relative_to(folder).as_posix(): (p.name.split, p.name.stem) for p in parts}


def spoken(pattern, speakers=("anna", "bob", "cy")):
    """Each file's name, with its word."""
    return {
        pattern.format(who=who, word=word, take=take): word
        for who in speakers
        for word in ("no", "yes")
        for take in (7, 8)
    }


def classes(found):
    return {name: label for name, (_, label) in found.items()}


@pytest.mark.parametrize(
    "pattern",
    ["{who}/{word}_{who}_{take}_.wav", "{word}/{word}_{who}_{take}.wav", "{word}_{take}.wav"],
)
def test_layouts_with_one_reading(pattern, tmp_path):
    files = spoken(pattern)
    assert classes(find(tmp_path, files)) == files


def test_folders_that_are_named_like_people_are_no_classes(tmp_path):
    files = spoken("{who}/{word}-{take}.wav", ["Speaker_01", "Speaker_02", "Speaker_03"])
    with pytest.warns(UserWarning, match=r"\(no, yes\).*Speaker_01.*labels_from=folder"):
        assert classes(find(tmp_path, files)) == files
    assert find(tmp_path, files, "labels_from=folder")["Speaker_02/no-7.wav"][1] == "Speaker_02"


def test_splits_that_share_no_folder_are_labelled_by_name(tmp_path):
    files = spoken("train/{who}/{word}_{take}.wav") | spoken("test/{who}/{word}_{take}.wav", ["di"])
    assert find(tmp_path, files) == {name: (name.split("/")[0], files[name]) for name in files}


def test_where_both_could_be_meant_a_warning_names_both_and_the_option(tmp_path):
    files = spoken("{who}/take_{word}_{take}.wav")
    with pytest.warns(UserWarning, match=r"\(anna, bob, cy\).*no, yes.*--set name_field=2"):
        assert find(tmp_path, files)["bob/take_no_7.wav"][1] == "bob"
    assert classes(find(tmp_path, files, "name_field=2")) == files
    assert classes(find(tmp_path, files, "labels_from=name")) == files
    assert classes(find(tmp_path, files, 'class_names=["no", "yes"]')) == files


def test_a_folder_for_each_word_within_each_speakers(tmp_path):
    files = spoken("{who}/{word}/{take}.wav")
    with pytest.warns(UserWarning, match="no, yes, add --set labels_from=subfolder"):
        find(tmp_path, files)
    assert classes(find(tmp_path, files, "labels_from=subfolder")) == files


@pytest.mark.parametrize("pattern", ["{}_{}.wav", "{}.{}k2a.wav"])
def test_a_class_of_several_words_stays_whole(pattern, tmp_path):
    names = "sit", "walk_up", "walk_down"
    files = {pattern.format(name, take): name for name in names for take in range(3)}
    assert classes(find(tmp_path, files)) == files


def test_speech_commands(tmp_path):
    files = spoken("{word}/{who}_nohash_{take}.wav")
    (tmp_path / "testing_list.txt").write_text("no/cy_nohash_7.wav\r\nup/absent.wav\r\n")
    (tmp_path / "validation_list.txt").write_text("yes/bob_nohash_8.wav\n")
    names = [*files, "_background_noise_/tap.wav"]
    expected = {name: ("train", word) for name, word in files.items()}
    expected["no/cy_nohash_7.wav"] = "test", "no"
    expected["yes/bob_nohash_8.wav"] = "validation", "yes"
    assert find(tmp_path, names) == expected
    # A run of an earlier release must get the data that it began with.
    as_released = find(tmp_path, names, paths_only=True)
    assert as_released == {name: ("all", name.split("/")[0]) for name in names}


def test_a_table_of_labels_with_folds(tmp_path):
    clips = [(f"{fold}-{n}-A.wav", fold, n, ["dog", "rain"][n]) for fold in (1, 2) for n in (0, 1)]
    header = ["filename", "fold", "target", "category"]
    save_rows(tmp_path / "meta" / "esc.csv", [("absent.wav", 1, 0, "dog"), *clips], header, ";")
    found = find(tmp_path, [f"audio/fold{clip[1]}/{clip[0]}" for clip in clips] + ["audio/odd.wav"])
    assert list(found.values()) == [(s, c) for s in ("train", "test") for c in ("dog", "rain")]


@pytest.mark.parametrize("header", [None, ["id", "kind"]])
@pytest.mark.parametrize("suffix", ["wav", "csv"])
def test_a_table_of_two_columns_needs_no_particular_headings(header, suffix, tmp_path):
    files = {f"r{number}.{suffix}": "ab"[number % 2] for number in range(12)}
    rows = [(name.partition(".")[0], label) for name, label in files.items()]
    save_rows(tmp_path / "key.csv", rows, header)
    assert classes(find(tmp_path, files)) == files


def test_a_table_whose_label_is_unclear(tmp_path):
    save_rows(
        tmp_path / "key.csv", [("a.wav", "x", 1), ("b.wav", "y", 2)], ["file", "bird", "site"]
    )
    with pytest.raises(InputError, match="label_column=NAME"):
        find(tmp_path, ["a.wav", "b.wav"])
    assert classes(find(tmp_path, [], "label_column=bird")) == {"a.wav": "x", "b.wav": "y"}


def test_a_table_of_other_facts_leaves_the_folders_as_classes(tmp_path):
    save_rows(tmp_path / "lengths.csv", [("a.wav", 2), ("b.wav", 3)], ["file", "seconds"])
    assert classes(find(tmp_path, ["no/a.wav", "yes/b.wav"])) == {
        "no/a.wav": "no",
        "yes/b.wav": "yes",
    }
