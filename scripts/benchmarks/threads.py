"""the pool of Python threads that serves off Linux and after a fork, against OpenMP's threads"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

import snntorchlite as snn
from snntorchlite.errors import InputError
from snntorchlite.kernels.cpu import threads

from .measuring import Figure, both_passes, check_same, in_ms, race


def measure(device: torch.device) -> Iterator[Figure]:
    if not threads.find_openmp_runner():
        raise InputError("the kernels always use the pool here, so there is nothing to compare")
    lif = snn.LIF.from_decay(0.9)
    for shape in ((16, 32, 256), (100, 32, 512), (32, 64, 4096)):
        x = torch.rand(shape, requires_grad=True)
        work = partial(both_passes, lif, x, torch.rand_like(x))
        check_same("the pool", _on(None, work)[1], work()[1], share=1)
        contenders: dict[str, Any] = {
            "OpenMP": partial(_on, threads.find_openmp_runner(), work),
            "pool": partial(_on, None, work),
            "a new pool for each launch": partial(_on, _new_pool, work),
        }
        times = race(contenders)
        what = f"the pool's time against OpenMP's at {list(shape)}"
        yield Figure(what, times["pool"] / times["OpenMP"], detail=in_ms(times))


def _on(parallel: Any, work: Callable[[], Any]) -> Any:
    with patch.object(threads, "find_openmp_runner", lambda: parallel):
        return work()


def _new_pool(function: Any, argument: int, count: int, _: int) -> None:
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(function, [argument] * count))
