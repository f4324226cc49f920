"""Measure snntorchlite against its peers, side by side in one run. Use an idle machine."""

import argparse
import importlib
import json
import sys
from pathlib import Path

NAMES = (
    "inference",
    "release",
    "calls",
    "lif",
    "recurrent",
    "kernels",
    "compile",
    "izhikevich",
    "stdp",
    "cortex",
    "patch",
    "training",
    "gradients",
    "events",
    "ecg",
    "memory",
    "online",
    "online_tasks",
    "convolution",
    "conversion",
    "imagenet",
    "threads",
    "tables",
    "reading",
    "launches",
    "export",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=NAMES, help="default: all")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument(
        "--device",
        choices=("auto", "cpu", "cuda"),
        default="auto",
        help="for lif, recurrent, kernels, compile, training, convolution, events, ecg, conversion "
        "and launches",
    )
    options = parser.parse_args()
    sys.path.insert(0, str(Path(__file__).parent))
    from snntorchlite.commands.devices import resolve_device
    from snntorchlite.errors import InputError

    results: dict[str, list[dict[str, object]]] = {}
    for name in [options.name] if options.name else NAMES:
        try:
            module = importlib.import_module(f"benchmarks.{name}")
            figures = results[name] = []
            print(f"{name}: {module.__doc__}", file=sys.stderr)
            for figure in module.measure(resolve_device(options.device)):
                figures.append(figure.as_json())
                print(f"  {figure}", file=sys.stderr if options.json else sys.stdout, flush=True)
        except ModuleNotFoundError as error:
            sys.exit(
                f"error: {error.name} is missing; install the peers with: pip install '.[bench]'"
            )
        except InputError as error:
            if options.name:
                sys.exit(f"error: {error}")
            print(f"  skipped: {error}", file=sys.stderr)
    if options.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
