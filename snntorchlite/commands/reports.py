"""Results in words and tables."""

from typing import Any

from ..metrics import Activity
from ..training.evaluation import tested_on

SAMPLE_NOTICE = (
    "This is the small sample of MNIST inside the package, not the full set.\n"
    "For the full set, run: snntorchlite {}"
)


def describe_epoch(row: dict[str, float], epochs: int) -> str:
    parts = [f"epoch {row['epoch']:.0f}/{epochs}"]
    for name, value in row.items():
        if name.endswith("_accuracy"):
            parts.append(f"{name.removesuffix('_accuracy')} {value:.2%}")
        elif name not in ("epoch", "seconds"):
            parts.append(f"{name.replace('_', ' ')} {value:.4g}")
    return "  ".join([*parts, f"{row['seconds']:.1f} s"])


def describe_activity(activity: Activity) -> dict[str, Any]:
    return {
        "layers": {name: layer._asdict() for name, layer in activity.layers.items()},
        "silent": activity.silent,
        "saturated": activity.saturated,
        "synaptic_operations": activity.synaptic_operations,
        "multiply_accumulates": activity.multiply_accumulates,
        "energy_pj": activity.energy,
    }


def describe_report(report: dict[str, Any]) -> str:
    lines = [
        f"Accuracy: {report['accuracy']:.2%} on {tested_on(report)} ({report['readout']} readout)",
        "",
        f"{'readout':<14}{'accuracy':>9}{'ties':>8}{'silent':>8}",
    ]
    for name, row in report["readouts"].items():
        lines.append(f"{name:<14}{row['accuracy']:>9.2%}{row['ties']:>8,}{row['silent']:>8,}")
    spikes = (f"{layer} {count:,.1f}" for layer, count in report["spikes_per_image"].items())
    each = "sequence" if "sequences" in report else "image"
    return "\n".join([*lines, "", f"Spikes per {each}: {', '.join(spikes)}"])
