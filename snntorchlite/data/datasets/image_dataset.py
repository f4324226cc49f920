"""A data set of images, stored as arrays, CSV or parquet tables, or folders of pictures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from torch import Tensor

from ..._checks import check
from ...errors import InputError
from ..discovery import mnist_quirks
from ..discovery.file_names import Split
from ..discovery.layout_detection import LayoutSearch, make_image_search
from ..discovery.locations import SAMPLE
from ..examples.images import Images, images_from_arrays
from ..formats import parquet
from ..formats.class_folders import read_class_folders, read_class_names
from ..formats.csv_table import read_csv
from ..formats.picture_pixels import ImageOptions, PictureKind
from ..formats.table_columns import NoLabelsError
from ..formats.table_pixels import PixelTable
from .base import DataSet
from .split_array_reader import is_idx, missing_array_error, read_split_array

_DEFAULT_OPTIONS = ImageOptions()
_PICTURE_REMARKS: dict[PictureKind, str] = {
    "characters": "pictures taken as written characters (for photos, --set pictures=photos)",
    "garments": "pictures taken as garments (for other photos, --set pictures=photos)",
    "photos": "pictures taken as photos, and only resized",
}


class ImageDataSet(DataSet[Images, ImageOptions]):
    """Labelled images, which are read as 8-bit pixels, in grey or in colour."""

    label_advice = " If the data is a CSV file, check that its column of labels is named `label`."

    _picture_kind: PictureKind | None = None  # of the split that was read last

    @property
    def is_unsplit(self) -> bool:
        if len(self.splits) != 1:
            return False
        if self._source.kind != "arrays" or self.splits == ["all"]:
            return True
        # Arrays that are named after a split come in sets, so the others are probably missing.
        # Only x_train and y_train are often saved alone.
        return self.splits == ["train"] and not is_idx(self._source)

    @property
    def is_picture_folders(self) -> bool:
        return self._source.kind == "pictures"

    @property
    def is_transposed(self) -> bool:
        """Whether the files store each image transposed. `read` turns such images upright."""
        return mnist_quirks.is_emnist(self._source.parts[0])

    def class_names(self) -> list[str] | None:
        parts = self._source.parts
        if self.is_picture_folders:
            return read_class_names([part.path for part in parts])
        if self._source.kind == "parquet":
            return parquet.read_class_names(parts[0].path)
        return mnist_quirks.read_emnist_class_names(parts[0])

    def read(self, split: Split, options: ImageOptions = _DEFAULT_OPTIONS) -> Images:
        """Read one split. Only picture files need options, so they may be left out."""
        return super().read(split, options)

    def read_splits(self, splits: Sequence[Split], options: ImageOptions) -> dict[Split, Images]:
        """Read several splits. Pictures in the later ones are prepared as those of the first."""
        images = {}
        for split in splits:
            images[split] = self.read(split, options)
            first = images[splits[0]]
            options = options._replace(
                image_size=first.image_size, channels=first.channels, pictures=self._picture_kind
            )
        return images

    def test_warnings(self, options: ImageOptions) -> list[str]:
        names = options.class_names
        # Folders are matched to the model's classes by name, but other formats store numbers.
        if not names or self.is_picture_folders or self.class_names() == names:
            return []
        first_labels = ", ".join(f"{label} for {name}" for label, name in enumerate(names[:3]))
        return [f"The data's labels must be numbered as the model's are: {first_labels}, ..."]

    def _search(self) -> LayoutSearch:
        return make_image_search(self._unpack)

    def _read(self, split: Split, options: ImageOptions, remarks: list[str]) -> Images:
        source = self._source
        origin = (source.parts_of(split, "images") or source.parts_of(split))[0].path
        kind = None
        if source.kind == "arrays":
            pixels = read_split_array(source, split, "images", self.path)
            labels = read_split_array(source, split, "labels", self.path)
            remarks.append("labels from a separate array")
        elif source.kind == "pictures":
            pixels, labels, kind = read_class_folders(origin, options)
            remarks.append("labels from the folders' names")
        else:
            pixels, labels, table_remarks, kind = self._read_table(split, options)
            remarks += table_remarks
        self._picture_kind = kind or options.pictures
        are_photos = self._picture_kind == "photos"
        keep_colour = are_photos and options.channels != 1
        images = images_from_arrays(pixels, labels, origin, remarks, keep_colour)
        if are_photos:
            self.settings["reading"]["pictures"] = "photos"
        if kind:
            remarks.append(_PICTURE_REMARKS[kind])
        if self.is_transposed:
            images = images.transposed()
            remarks.append("turned upright, since EMNIST is stored transposed")
        return images

    def _read_table(
        self, split: Split, options: ImageOptions, max_blocks: int | None = None
    ) -> PixelTable:
        paths = [part.path for part in self._source.parts_of(split)]
        if self._source.kind == "parquet":
            return parquet.read_parquet(paths, options, max_blocks)
        return read_csv(paths[0], max_blocks)

    def _has_labels(self, split: Split) -> bool:
        """Competitions publish their test and validation tables without labels."""
        source = self._source
        if source.kind not in ("table", "parquet") or split not in ("validation", "test"):
            return True
        try:
            self._read_table(split, _DEFAULT_OPTIONS, max_blocks=1)
        except NoLabelsError:
            parts = source.parts_of(split)
            if len(parts) == len(source.parts):  # there is no other split to use
                raise
            self.remarks.append(f"{parts[0].path.name} is left out: it has no labels")
            return False
        return True

    def _missing_split_error(self, split: Split) -> InputError:
        if self._source.kind == "arrays":
            return missing_array_error(self._source, split, "images", self.path)
        return super()._missing_split_error(split)


def read_split(path: Path, split: Split) -> Images:
    """Read one split of the images at `path`."""
    with ImageDataSet.open(path) as dataset:
        return dataset.read(split, ImageOptions(dataset.class_names()))


def mnist_sample(split: Literal["train", "test"] = "train") -> tuple[Tensor, Tensor]:
    """Load the sample of MNIST digits that ships with the package.

    Args:
        split: "train" for 7,000 of MNIST's training images, or "test" for 1,500 of its test images.

    Returns:
        The images, as uint8 [N, 28, 28], and their labels [N].

    Example:
        >>> images, labels = snn.mnist_sample("test")
        >>> images.shape, images.dtype, labels.shape
        (torch.Size([1500, 28, 28]), torch.uint8, torch.Size([1500]))
    """
    check("split", split, ("train", "test"))
    return read_split(SAMPLE, split)
