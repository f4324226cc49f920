"""the time and memory that a CSV of digits takes to read, beside two general parsers"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

import snntorchlite as snn
from snntorchlite.errors import InputError

from .measuring import PROCESS, Figure

# Each reads the file into bytes [rows, 785], in a process of its own.
READERS = {
    "snntorchlite": (
        "from snntorchlite import data",
        "pixels, labels = (t.numpy() for t in data.read_split(path, 'all'))",
    ),
    "numpy.loadtxt": (
        "",
        "rows = np.loadtxt(path, np.uint8, delimiter=',', skiprows=1)\n"
        "pixels, labels = rows[:, 1:], rows[:, 0]",
    ),
    "pyarrow.csv": (
        "import pyarrow, pyarrow.csv as csv",
        "types = dict.fromkeys(['label', *(f'pixel{i}' for i in range(784))], pyarrow.uint8())\n"
        "table = csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=types))\n"
        "labels, *pixels = (column.to_numpy() for column in table.columns)\n"
        "pixels = np.stack(pixels, 1)",
    ),
}
CHECKSUMS = "result = [int(part.sum(dtype=np.int64)) for part in (pixels, labels)]"


def measure(device: torch.device) -> Iterator[Figure]:
    if sys.platform != "linux":
        raise InputError("it reads its peak memory from Linux's /proc")
    pixels, labels = (part[:6000] for part in snn.mnist_sample())
    rows = torch.cat([labels[:, None], pixels.flatten(1)], dim=1).tolist()
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    for copies in (10, 100):
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "digits.csv")).open("w") as file:
                file.write(",".join(["label", *(f"pixel{i}" for i in range(784))]) + "\n")
                file.writelines([text] * copies)
            for name, (set_up, code) in READERS.items():
                command = [sys.executable, "-c", PROCESS.format(set_up, code, CHECKSUMS), str(path)]
                seconds, memory, sums = json.loads(subprocess.check_output(command))
                if sums != [copies * int(part.sum()) for part in (pixels, labels)]:
                    raise RuntimeError(f"{name} read other values")
                detail = f"{memory / path.stat().st_size:.2f} times the file's size in memory"
                yield Figure(f"{name}, {6000 * copies:,} rows", seconds, "s", detail)
