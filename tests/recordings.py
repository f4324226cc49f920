"""Made-up measurements, and reading them as a recipe does."""

import numpy as np

from snntorchlite.training.recipe import read_recipe


def waves(count=24, steps=40, channels=1, seed=0):
    """Noisy sines [count, steps, channels], with three decimals. Class 1 is twice as fast."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    phases = rng.uniform(0, 6.28, (count, 1, channels))
    x = np.sin(0.25 * (1 + labels)[:, None, None] * np.arange(steps)[:, None] + phases)
    return (x + 0.1 * rng.normal(size=x.shape)).round(3), labels


def long_recording(labels=(0, 1) * 10, run=100, channels=3, seed=0):
    """One recording [steps, channels], whose speed changes with the label of each step."""
    rng = np.random.default_rng(seed)
    y = np.repeat(labels, run)
    x = np.sin(np.cumsum(0.1 + 0.3 * y)[:, None] + 2 * np.arange(channels))
    return (x + 0.05 * rng.normal(size=x.shape)).round(3), y


def save_rows(path, rows, header=None, delimiter=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = [delimiter.join(map(str, row)) for row in ([header] if header else []) + list(rows)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def read(path, *settings, recipe="series"):
    """Return every split, the class names and the summary."""
    recipe = read_recipe(recipe, settings)
    with recipe.open_data(path, paths_only=False) as dataset:
        names = dataset.class_names()
        splits = dataset.read_splits(dataset.splits, recipe.training_options(names))
        return splits, names, dataset.summarize(splits)


def named_labels(sequences, names):
    return [names[label] if names else str(label) for label in sequences.labels.tolist()]
