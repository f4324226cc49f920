"""`snn.export.to_c`: the model's two files, with an example, a self-test and an emulated board."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor, nn

from ...deployment import Deployment, prepare
from ...errors import InputError
from ..errors import exporting
from ..output_files import write_texts
from .model_source import Footprint, ModelSource, trace_deployment
from .self_test import write_self_test

# With the export's folder among the include paths, NAME.h would hide a header of that name.
_STANDARD_HEADERS = {"ctype", "float", "limits", "math", "stddef", "stdint", "stdio", "stdlib"}
_STANDARD_HEADERS |= {"assert", "errno", "features", "signal", "string", "strings", "time"}


def to_c(
    net: nn.Module,
    example: Tensor,
    folder: str | os.PathLike[str],
    name: str = "model",
    *,
    class_names: Sequence[str] | None = None,
) -> Footprint:
    """Export a network as two files of C99, which run one sample, one time step after another.

    `model.h` and `model.c` use no heap and no mutable globals, and need only `math.h`. The caller
    owns a `model_state`, and calls `model_reset` and then `model_step` for each step. The folder
    also gets an example program, and a self-test with PyTorch's outputs for the example.

    The network's own `forward` is traced in `eval()` mode and in float32. The network is not
    changed, and if the export fails, no file is written. The result of `snn.to_integer` becomes C
    that computes in integers, and gives the same output bit for bit.

    Args:
        net: a module from [T, batch, ...] to [T, batch, ...], or a model from `snn.load`.
        example: an input [T, batch, ...] on which the network fires. For an image classifier, it is
            images [batch, H, W].
        folder: where the files go. It is created if it does not exist.
        name: replaces "model" in the names of the files, the functions and the macros.
        class_names: a name for each output, which `model_class_name` then returns.

    Returns:
        The bytes of `flash` for the constants, and the bytes of `ram` for the state.

    Raises:
        ValueError: if a layer or an operation cannot be exported. The message names it.

    Example:
        >>> net = snn.Sequential(nn.Linear(3, 8), snn.LIF.from_decay(0.9), nn.Linear(8, 2))
        >>> snn.export.to_c(net, torch.rand(20, 1, 3), "detector")  # 50 weights and biases
        Footprint(flash=200, ram=100)
        >>> print(*[line for line in open("detector/model.h") if line.startswith("void")], sep="")
        void model_reset(model_state *state);
        void model_step(model_state *state, const float *input, float *output);
        <BLANKLINE>
    """
    with exporting():
        return write_project(prepare(net, example, class_names), Path(folder), name)


def write_project(deployment: Deployment, folder: Path, name: str) -> Footprint:
    check_name(name)
    with exporting():
        source = ModelSource(deployment, trace_deployment(deployment), name)
        texts = {
            f"{name}.h": source.render("model.h"),
            f"{name}.c": source.render("model.c"),
            f"{name}_example.c": source.render("example.c"),
            f"{name}_selftest.c": write_self_test(source),
            "board/startup.c": source.render("board/startup.c"),
            "board/memory.ld": source.render("board/memory.ld"),
        }
    write_texts({folder.expanduser() / file_name: text for file_name, text in texts.items()})
    return source.footprint


def check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][0-9A-Za-z_]*", name):
        raise InputError(
            f"the name {name!r} cannot start an identifier in C; use a letter, followed by "
            "letters, digits and underscores"
        )
    if name.lower() in _STANDARD_HEADERS:
        raise InputError(f"{name}.h would hide the C library's header; choose another name")
