"""`paper` and `mnist` on large batches, against the release at commit e2b2055, on the CPU"""

import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from subprocess import PIPE

import torch

from snntorchlite.errors import InputError

from .measuring import Figure

RELEASE = "e2b2055"
CHECKOUT = Path(__file__).parent.parent.parent
SERVER = Path(__file__).with_name("release_server.py")
MODELS = ("paper", "mnist")
BATCH, ROUNDS = 1000, 6  # the bundled digits suffice for these rounds and a warm-up


def start_server(package_folder: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    command = [sys.executable, "-P", str(SERVER), str(BATCH), *MODELS]
    return subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment)


def ask(server: subprocess.Popen[str], name: str, number: int) -> tuple[float, str]:
    assert server.stdout is not None
    print(name, number, file=server.stdin, flush=True)
    seconds, digest = server.stdout.readline().split()
    return float(seconds), digest


def unpack_release(folder: Path) -> None:
    archive = folder / "release.zip"
    try:
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=CHECKOUT, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise InputError(f"this needs git, and a clone that has commit {RELEASE}") from None
    zipfile.ZipFile(archive).extractall(folder)


def measure(device: torch.device) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        with start_server(Path(folder)) as released, start_server(CHECKOUT) as current:
            for name in MODELS:
                times = []
                for number in range(ROUNDS + 1):  # each batch is new to both
                    then, now = ask(released, name, number), ask(current, name, number)
                    if then[1] != now[1]:
                        raise RuntimeError(f"{name} gives other spikes than at {RELEASE}")
                    times.append((then[0], now[0]))
                before, after = map(statistics.median, zip(*times[1:], strict=True))
                detail = f"{BATCH / after:,.0f} images a second, against {BATCH / before:,.0f}"
                yield Figure(f"{name} against {RELEASE}", before / after, detail=detail)
