"""Measure the three ways to train, and draw the manual's plot of their memory against T."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from PIL import Image

from scripts.benchmarks import online
from scripts.renew_pictures import DOCS, with_palette

LABELS = {"online": f"online, in chunks of {online.CHUNK_STEPS}", "low_memory": "snn.low_memory()"}
MEMORY_TICKS = (30, 100, 300, 1000, 3000)


def main() -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for way, peaks in online.memory_against_steps().items():
        axes.loglog(online.PLOT_STEPS, peaks, marker="o", label=LABELS.get(way, way))
    for axis, ticks in ((axes.xaxis, online.PLOT_STEPS), (axes.yaxis, MEMORY_TICKS)):
        axis.set_ticks(ticks, [f"{tick:,}" for tick in ticks])
        axis.set_minor_formatter(NullFormatter())
    title = f"{online.PLOT_LAYERS} layers of {online.NEURONS} LIF neurons, batch {online.BATCH}"
    axes.set(xlabel="time steps T", ylabel="peak memory of training (MB)", title=title)
    axes.grid(alpha=0.3)
    axes.legend()
    path = DOCS / "images" / "memory-against-steps.png"
    figure.savefig(path, dpi=110)
    with Image.open(path) as picture:
        with_palette(picture).save(path, optimize=True)


if __name__ == "__main__":
    main()
