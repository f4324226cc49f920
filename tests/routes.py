"""Sends CPU tensors down the CUDA route: to Triton's interpreter, or as if Triton were absent."""

import types

import numpy as np
import pytest

from snntorchlite import backends
from snntorchlite.kernels.cache import import_source
from snntorchlite.kernels.cuda import coupled, self_check
from snntorchlite.kernels.cuda import launcher as cuda
from snntorchlite.kernels.cuda.emitter import OTHERS, emit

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


def without_triton(monkeypatch):
    monkeypatch.setitem(backends.ROUTES, "cpu", "cuda")
    monkeypatch.setattr(self_check, "find_spec", lambda name: None)
    monkeypatch.setattr(self_check, "_faults", {})


def with_interpreter(monkeypatch):
    """Returns the scans that run."""
    triton = pytest.importorskip("triton")
    from triton.runtime.interpreter import InterpretedFunction

    scans = {}

    def interpret(scan, closed=None):
        scans[scan, closed] = None
        return interpreted_function(getattr(import_source(emit(scan, closed)), scan.name).fn)

    def interpreted_function(plain):
        scope = plain.__globals__ | {"libdevice": NumpyLibdevice()}
        function = types.FunctionType(plain.__code__, scope)
        function.__annotations__ = plain.__annotations__
        return InterpretedFunction(function)

    # Triton's own library, such as tl.sum, was not made for the interpreter when it was imported.
    monkeypatch.setattr(
        triton.JITFunction,
        "__call__",
        lambda f, *a, **k: InterpretedFunction(f.fn).rewrite()(*a, **k),
    )
    monkeypatch.setitem(backends.ROUTES, "cpu", "cuda")
    monkeypatch.setattr(cuda, "compiled", interpret)
    others = interpreted_function(import_source(OTHERS).others.fn)
    monkeypatch.setattr(coupled, "others_kernel", lambda: others)
    monkeypatch.setattr(self_check, "_faults", {})
    return scans
