"""Reads data as earlier releases did, for the runs and models that they made.

A checkpoint's `Progress.reader` tells which rules read its data:

1. The first release trained only on images. It left EMNIST transposed, ignored validation splits,
   and prepared photos slightly differently.
2. The second took a recording's class and split from its path alone. Like the first, it took no
   picture for a photo of a scene, and its held-out seventh could lack a class. It left more
   noise around a spoken word.
"""

from pathlib import Path

from ..data import DataSet, ImageDataSet, Images, hold_out, portable_name
from .checkpoint import Progress
from .recipe import ImageRecipe, Recipe
from .recipe_sections import ImageReading

READER_VERSION = 3  # the `Progress.reader` of a new run


def is_from_first_release(saved: Progress | None) -> bool:
    return saved is not None and saved.reader == 1


def is_from_earlier_release(saved: Progress | None) -> bool:
    return saved is not None and saved.reader <= 2


def labelled_by_paths(saved: Progress | None, path: Path) -> bool:
    """Whether the saved run ignored any tables of labels and lists of splits at `path`."""
    if saved is None or not is_from_earlier_release(saved):
        return False
    return not saved.finished or saved.data == portable_name(path)


def adapt_recipe(recipe: Recipe, saved: Progress | None) -> Recipe:
    """Return the recipe from which to take the options for reading the saved run's data."""
    if saved is None or not is_from_earlier_release(saved) or not isinstance(recipe, ImageRecipe):
        return recipe
    if is_from_first_release(saved) and recipe.data == "fashion":
        # The first release prepared all photos as handwriting, whichever data the recipe named.
        recipe = recipe.model_copy(update={"data": "mnist"})
    reading = ImageReading(pictures=recipe.picture_kind(saved.fingerprint))
    return recipe.model_copy(update={"reading": reading})


def trained_on_transposed(
    saved: Progress, dataset: DataSet, training: Images | None = None
) -> bool:
    """Whether the first release trained on this data set without turning its images upright.

    Pass the training split if it has been read already.
    """
    if not (
        is_from_first_release(saved) and isinstance(dataset, ImageDataSet) and dataset.is_transposed
    ):
        return False
    if "train" not in dataset.splits and "all" not in dataset.splits:
        return False
    as_stored = (training or dataset.read("train")).transposed()
    if dataset.is_unsplit:
        as_stored, _ = hold_out(as_stored, with_every_class=False)
    return saved.fingerprint == as_stored.fingerprint()


def trained_on_other_preparation(recipe: Recipe, saved: Progress, path: Path) -> bool:
    """Whether an earlier release trained on the files at `path`, but prepared them differently.

    Photos now give slightly different pixels, and words in noise are cut out more tightly. So only
    the path can tell, not the fingerprint.
    """
    if not (is_from_earlier_release(saved) and saved.data == portable_name(path)):
        return False
    if recipe.dataset_class is not ImageDataSet:
        return recipe.model_dump()["model"]["signal"] == "sound"
    if not (is_from_first_release(saved) and path.is_dir()):
        return False
    with ImageDataSet.open(path) as dataset:
        return dataset.is_picture_folders
