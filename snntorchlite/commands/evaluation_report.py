"""Formats an evaluation report, which both `train` and `evaluate` print."""

from typing import Any

from ..training.evaluation import describe_test_set, example_noun


def format_report(report: dict[str, Any]) -> str:
    """The accuracy, a table that compares the readouts, and each layer's spike count."""
    test_set = describe_test_set(report)
    lines = [
        f"Accuracy: {report['accuracy']:.2%} on {test_set} ({report['readout']} readout)",
        *_compare_with_guessing(report),
        "",
        f"{'readout':<14}{'accuracy':>9}{'ties':>8}{'silent':>8}",
    ]
    for name, row in report["readouts"].items():
        lines.append(f"{name:<14}{row['accuracy']:>9.2%}{row['ties']:>8,}{row['silent']:>8,}")
    spikes = [f"{layer} {count:,.1f}" for layer, count in report["spikes_per_image"].items()]
    lines += ["", f"Spikes per {example_noun(report)}: {', '.join(spikes)}"]
    return "\n".join(lines)


def _compare_with_guessing(report: dict[str, Any]) -> list[str]:
    """A line for a model that does worse than a constant answer, and otherwise none."""
    class_sizes = [sum(row) for row in report["confusion"]]
    constant_accuracy = max(class_sizes) / max(1, sum(class_sizes))
    has_several_classes = constant_accuracy < 1
    if has_several_classes and report["accuracy"] < constant_accuracy:
        return [f"Always answering the most common class would get {constant_accuracy:.2%}."]
    return []


def format_sample_notice(command: str) -> str:
    """Say that a result is from the MNIST sample. `command` is the one for the full data set."""
    return (
        "This is the small sample of MNIST inside the package, not the full set.\n"
        f"For the full set, run: snntorchlite {command}"
    )
