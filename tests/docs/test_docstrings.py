"""Every public class and function shows its use in an example, which test_examples.py runs."""

import inspect

import pytest

import snntorchlite as snn

# A user does not call these: they are results, a base class, an exception and a warning.
EXEMPT = {
    "snn": {
        "Activity",
        "ConversionReport",
        "Decision",
        "FusionError",
        "IntegerReport",
        "Output",
        "SlowPathWarning",
    },
    "snn.models": {"Classifier", "Recording", "Response"},
}


@pytest.mark.parametrize(
    "path",
    ["snn", "snn.export", "snn.losses", "snn.models", "snn.nir", "snn.plot", "snn.surrogate"],
)
def test_every_public_name_has_an_example(path):
    if path == "snn.nir":
        pytest.importorskip("nir")
    namespace = snn if path == "snn" else getattr(snn, path.removeprefix("snn."))
    without_example = set()
    for name in namespace.__all__:
        value = getattr(namespace, name)
        # Not `inspect.getdoc`, with which a class would inherit the example of its base class.
        if not inspect.ismodule(value) and ">>> " not in (value.__doc__ or ""):
            without_example.add(name)
    assert without_example == EXEMPT.get(path, set())
