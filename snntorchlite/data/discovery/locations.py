"""Where a data set lies: inside the package, in the cache after a download, or the user's own."""

import re
from pathlib import Path

from ...errors import InputError
from .downloads import NAMES, cached, downloaded

SAMPLE = Path(__file__).parents[2] / "sample"
_ALWAYS_NAMES = ("sample", "mnist", "fashion")  # also where a folder is called so


def locate(given: str | None, default: str = "sample") -> Path:
    """The path of the data that the user has `given`, or else of a recipe's or a run's."""
    source = given or default
    if given and given not in _ALWAYS_NAMES and Path(given).exists():
        return Path(given)
    if source == "sample":
        return SAMPLE
    if source in NAMES:
        return downloaded(source)
    if source == "nmnist":
        raise InputError(
            "N-MNIST has no download here; fetch it from garrickorchard.com/datasets/n-mnist, "
            "and pass the folder that holds Train and Test as --data"
        )
    path = Path(source).expanduser()
    if not path.exists() and not _names_a_set(path):
        raise InputError(
            f"there is no {source}; --data takes a file or folder, or sample, {', '.join(NAMES)}"
        )
    return path


def _names_a_set(path: Path) -> bool:
    """As gzip/emnist-digits does, for the files that have those words in their names."""
    if path.parent.is_file():
        return True  # a zip file
    words = re.escape(path.name).replace(r"\-", "[-_]")
    found = path.parent.iterdir() if path.parent.is_dir() else ()
    return any(re.search(rf"(^|[-_]){words}[-_.]", file.name, re.I) for file in found)


def name_of(path: Path) -> str:
    """What `locate` takes to find this path again, from any folder."""
    known = {SAMPLE: "sample"} | {cached(name): name for name in NAMES}
    return known.get(path, str(path.resolve()))
