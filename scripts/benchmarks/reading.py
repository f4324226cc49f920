"""the time and memory that tables and events take to read, at a usual size and at ten times it"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from snntorchlite.errors import InputError

from .measuring import PROCESS, Figure

SET_UP = "import snntorchlite as snn, snntorchlite.training.recipe as recipes; snn.read_events"
# The code that is measured, and the code that counts what it has read.
READ_SERIES = (
    "recipe = recipes.read_recipe('series')\n"
    "with recipe.open_data(path, paths_only=False) as dataset:\n"
    "    found = dataset.read('all', recipe.training_options(dataset.class_names()))",
    "result = sum(item.size for item in found.items)",
)
READ_EVENTS = "events = snn.read_events(path)", "result = len(events)"

rng = np.random.default_rng(0)


def write_steps(path: Path, scale: int) -> int:
    rows = 100_000 * scale
    table = np.c_[np.arange(rows) / 50, rng.normal(size=(rows, 6)), np.arange(rows) // 500 % 4]
    np.savetxt(path, table, "%.4f", ",", header="time,ax,ay,az,gx,gy,gz,label")
    return rows * 6


def write_recordings(path: Path, scale: int) -> int:
    rows = 2000 * scale
    np.savetxt(path, np.c_[np.arange(rows) % 4, rng.normal(size=(rows, 300))], "%.4f", "\t")
    return rows * 300


def write_folders(path: Path, scale: int) -> int:
    files = 500 * scale
    for number in range(files):
        (folder := path / f"class{number % 4}").mkdir(parents=True, exist_ok=True)
        np.savetxt(folder / f"{number}.csv", rng.normal(size=(200, 3)), "%.4f", ",", header="x,y,z")
    return files * 600


def write_evt2(path: Path, scale: int) -> int:
    words = rng.integers(2**29, size=(40_000 * scale, 51), dtype=np.uint32)
    words[:, 0] = 8 << 28 | np.arange(len(words))  # a word of time before every 50 events
    path.write_bytes(b"% evt 2.0\n% end\n" + words.tobytes())
    return 50 * len(words)


def write_event_text(path: Path, scale: int) -> int:
    count = 300_000 * scale
    columns = [np.arange(count) / 1e6, *(rng.integers(high, size=count) for high in (240, 180, 2))]
    np.savetxt(path, np.column_stack(columns), "%.6f %d %d %d")
    return count


# Each writer returns the number of values or events that reading must find.
CASES: dict[str, tuple[str, Callable[[Path, int], int], tuple[str, str]]] = {
    "a row for each step": ("steps.csv", write_steps, READ_SERIES),
    "a row for each recording": ("recordings.tsv", write_recordings, READ_SERIES),
    "a file for each recording": ("folders", write_folders, READ_SERIES),
    "EVT 2": ("events.raw", write_evt2, READ_EVENTS),
    "events as text": ("events.txt", write_event_text, READ_EVENTS),
}


def measure(device: torch.device) -> Iterator[Figure]:
    if sys.platform != "linux":
        raise InputError("it reads its peak memory from Linux's /proc")
    for what, (name, write, code) in CASES.items():
        for scale in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                expected = write(Path(folder, name), scale)
                size = sum(file.stat().st_size for file in Path(folder).rglob("*.*"))
                command = [sys.executable, "-c", PROCESS.format(SET_UP, *code), f"{folder}/{name}"]
                seconds, memory, found = json.loads(subprocess.check_output(command))
            if found != expected:
                raise RuntimeError(f"{what}: read {found:,} values, and not {expected:,}")
            yield Figure(f"{what}, {size / 1e6:.1f} MB", seconds, "s", f"{memory / 1e6:.0f} MB")
