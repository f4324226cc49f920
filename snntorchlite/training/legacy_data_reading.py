"""Reads data as the first release did, for the runs and models that it made.

The first release trained only on images. It left EMNIST transposed, ignored validation splits,
and prepared photos slightly differently. Its checkpoints have `Progress.reader` 1.
"""

from pathlib import Path

from ..data import DataSet, ImageDataSet, Images, hold_out, portable_name
from .checkpoint import Progress
from .recipe import Recipe

READER_VERSION = 2  # the `Progress.reader` of a new run


def started_run(saved: Progress | None) -> bool:
    """Whether the first release started the saved run."""
    return saved is not None and saved.reader != READER_VERSION


def adapt_recipe(recipe: Recipe, saved: Progress | None) -> Recipe:
    """Return the recipe from which to take the options for reading the saved run's data."""
    if started_run(saved) and recipe.data == "fashion":
        # The first release prepared all photos as handwriting, whichever data the recipe named.
        return recipe.model_copy(update={"data": "mnist"})
    return recipe


def trained_on_transposed(
    saved: Progress, dataset: DataSet, training: Images | None = None
) -> bool:
    """Whether the first release trained on this data set without turning its images upright.

    Pass the training split if it has been read already.
    """
    if not (started_run(saved) and isinstance(dataset, ImageDataSet) and dataset.is_transposed):
        return False
    if "train" not in dataset.splits and "all" not in dataset.splits:
        return False
    as_stored = (training or dataset.read("train")).transposed()
    if dataset.is_unsplit:
        as_stored, _ = hold_out(as_stored)
    return saved.fingerprint == as_stored.fingerprint()


def trained_on_picture_folders(saved: Progress, path: Path) -> bool:
    """Whether the first release trained on the folders of pictures at `path`.

    Photos now give slightly different pixels, so only the path can tell, not the fingerprint.
    """
    if not (started_run(saved) and saved.data == portable_name(path) and path.is_dir()):
        return False
    with ImageDataSet.open(path) as dataset:
        return dataset.is_picture_folders
