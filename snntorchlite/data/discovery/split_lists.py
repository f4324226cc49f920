"""The lists with which Speech Commands assigns its recordings to splits."""

from pathlib import Path

from ..formats.text_lines import read_lines
from .file_names import Split
from .layout_types import DataLayout

NOISE_FOLDER = "_background_noise_"

_LIST_NAMES: dict[str, Split] = {"validation_list.txt": "validation", "testing_list.txt": "test"}


def apply_split_lists(layout: DataLayout, files: list[Path]) -> DataLayout:
    """Split unsplit recordings by the lists among `files`. Those in no list are for training."""
    lists = [file for file in files if file.name.lower() in _LIST_NAMES]
    listed: dict[Path, Split] = {}
    for file in lists:
        for _, text in read_lines(file):
            listed[file.parent / text.replace("\\", "/")] = _LIST_NAMES[file.name.lower()]
    is_unsplit = all(part.name.split == "all" for part in layout.parts)
    if not is_unsplit or not any(part.path in listed for part in layout.parts):
        return layout
    parts = [
        part._replace(name=part.name._replace(split=listed.get(part.path, "train")))
        for part in layout.parts
    ]
    remark = f"splits from {' and '.join(file.name for file in lists)}"
    return layout._replace(parts=parts, remarks=(*layout.remarks, remark))
