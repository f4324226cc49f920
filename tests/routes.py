"""Sends CPU tensors down the CUDA route: to Triton's interpreter, or as if Triton were absent."""

import types
from contextlib import contextmanager

import numpy as np
import pytest

from snntorchlite import backends
from snntorchlite.kernels.cuda import coupled_launcher, self_check
from snntorchlite.kernels.cuda import launcher as cuda
from snntorchlite.kernels.cuda.codegen import WIDE_INHIBITION_SOURCE, generate_source
from snntorchlite.kernels.disk_cache import import_source

NUMPY_NAMES = {"atan": "arctan", "pow": "power", "div_rn": "divide", "sqrt_rn": "sqrt"}


class NumpyLibdevice:
    """The interpreter has no libdevice. The real one is linked in the tests that compile."""

    def __getattr__(self, name):
        import triton
        from triton.runtime.interpreter import TensorHandle

        def call(*args):
            data = getattr(np, NUMPY_NAMES.get(name, name))(*(arg.handle.data for arg in args))
            return triton.language.tensor(TensorHandle(data, args[0].handle.dtype), args[0].type)

        return call


@contextmanager
def language_restored(tl):
    """Triton 3.4's interpreter leaves its patches in the language, and then nothing compiles."""
    before = {owner: dict(vars(owner)) for owner in (tl, tl.core, tl.math, tl.tensor, tl.dtype)}
    try:
        yield
    finally:
        for owner, names in before.items():
            for name, value in list(vars(owner).items()):
                if name not in names:
                    delattr(owner, name)
                elif value is not names[name]:
                    setattr(owner, name, names[name])


def without_triton(monkeypatch):
    monkeypatch.setitem(backends.ROUTES, "cpu", "cuda")
    monkeypatch.setattr(self_check, "find_spec", lambda name: None)
    monkeypatch.setattr(self_check, "_faults", {})


def with_interpreter(monkeypatch):
    """Returns the scans that run."""
    triton = pytest.importorskip("triton")
    from triton.runtime.interpreter import InterpretedFunction

    class Tidy(InterpretedFunction):
        def __getitem__(self, grid):
            return language_restored(triton.language)(super().__getitem__(grid))

    scans = {}

    def interpret(scan, feedback=None):
        scans[scan, feedback] = None
        return interpreted_function(
            getattr(import_source(generate_source(scan, feedback)), scan.name).fn
        )

    def interpreted_function(plain):
        scope = plain.__globals__ | {"libdevice": NumpyLibdevice()}
        function = types.FunctionType(plain.__code__, scope)
        function.__annotations__ = plain.__annotations__
        return Tidy(function)

    # Triton's own library, such as tl.sum, was not made for the interpreter when it was imported.
    monkeypatch.setattr(
        triton.JITFunction,
        "__call__",
        lambda f, *a, **k: InterpretedFunction(f.fn).rewrite()(*a, **k),
    )
    monkeypatch.setitem(backends.ROUTES, "cpu", "cuda")
    monkeypatch.setattr(cuda, "load_kernel", interpret)
    others = interpreted_function(import_source(WIDE_INHIBITION_SOURCE).add_inhibition.fn)
    monkeypatch.setattr(coupled_launcher, "load_wide_inhibition_kernel", lambda: others)
    monkeypatch.setattr(self_check, "_faults", {})
    return scans
