"""The part of `predict` that labels sound, events and measurements."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..containers.run import run
from ..data import Sequences
from ..data.datasets.sequence_files import may_hold, read_unlabelled_file
from ..data.examples.sequences import Signal
from ..data.file_listing import list_files
from ..data.formats.sound import read_sound
from ..errors import InputError
from ..training.checkpoint import Checkpoint
from .prediction_results import Result, figure_title, name_field, read_predictions, save_figure

_MAX_PLOTS_PER_FILE = 10
_MAX_PLOTTED_STEPS = 10_000
_CHUNK_STEPS = 4096  # A long recording is run in chunks, which bounds the memory.
_MIN_CONFIDENCE = 0.5
_MAX_NOISE_SECONDS = 0.25  # a brief sound that the model is unsure of is a knock or a breath
_FILE_TYPES = {
    "sound": "WAV or FLAC",
    "events": "an event camera's",
    "arrays": ".csv, .ts, .npy, .npz or .mat",
}


class SequencePredictor:
    """Labels the sequences in files with a `SequenceNet`."""

    def __init__(self, checkpoint: Checkpoint, raw: bool, plot_folder: Path | None) -> None:
        recipe: Any = checkpoint.recipe
        self.model: Any = checkpoint.model
        self.class_names = recipe.display_names(checkpoint.progress.fingerprint)
        self.plot_folder = plot_folder
        self.signal: Signal = recipe.model.signal or "arrays"
        self.options = recipe.training_options(self.class_names)
        self.reading = recipe.known_reading()
        self.finds_words = bool(recipe.reading.single_words) and not raw
        # Only a model that was trained by cross-entropy has scores that stand for probabilities.
        self.gives_confidence = self.signal == "sound" and recipe.method == "sequence"
        if raw:
            self.options = self.options._replace(trim=False)

    def find_files(self, folder: Path) -> list[Path]:
        return list_files(folder, lambda path: path.is_file() and may_hold(path, self.signal))

    def predict_file(self, path: Path) -> list[Result]:
        """Return a result for each sequence in the file."""
        sequences = self._read_file(path)
        if self.finds_words and len(words := self._predict_words(path)) > 1:
            for index, (word, x) in enumerate(words):
                word |= self._plot(path, x, word | {"index": index})
            return [{"status": "several", "words": [word for word, _ in words]}]
        has_several = len(sequences.items) > 1
        return [
            self._predict_sequence(path, sequences.to_dense(item), index if has_several else None)
            for index, item in enumerate(sequences.items)
        ]

    def _read_file(self, path: Path) -> Sequences:
        if path.is_dir():
            file_types = _FILE_TYPES[self.signal]
            raise InputError(f"{path} holds nothing to label; give {file_types} files")
        try:
            sequences = read_unlabelled_file(path, self.signal, self.reading, self.options)
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None
        sequences.check_model_input(self.model, str(path))
        return sequences

    def _predict_sequence(self, path: Path, x: Tensor, index: int | None) -> Result:
        """Label x [T, ...]. `index` is its position in the file, or None if it is the only one."""
        result: Result = {} if index is None else {"index": index}
        if self.signal != "arrays" and not x.any():  # In an array, all zeros may be a signal.
            return result | {"status": "blank"}
        result |= self._classify(x)
        return result | self._plot(path, x, result)

    def _classify(self, x: Tensor) -> Result:
        outputs = []
        state = None
        for chunk in x[:, None].split(_CHUNK_STEPS):
            chunk_output, state, _ = run(self.model, chunk, state)
            outputs.append(chunk_output)
        output = torch.cat(outputs)
        if self.model.per_step:
            return {"status": "steps", "segments": self._find_segments(output)}
        (result,) = read_predictions(self.model, output, self.class_names)
        if self.gives_confidence:
            result["confidence"] = float(torch.tensor(result["scores"]).softmax(0).max())
            if result["status"] == "ok" and result["confidence"] < _MIN_CONFIDENCE:
                result["status"] = "unsure"
        return result

    def _predict_words(self, path: Path) -> list[tuple[Result, Tensor]]:
        """Return each word's result and input, if a recording has several. Times are in seconds."""
        waveform, rate = read_sound(path)
        encoder = self.model.encoder
        spans = encoder.find_words(waveform, rate)
        if len(spans) < 2:
            return []
        pauses = [(stop + start) // 2 for (_, stop), (start, _) in pairwise(spans)]
        words = []
        for (start, stop), part in zip(spans, waveform.tensor_split(pauses), strict=True):
            levels = encoder.word(part, rate)
            if not len(levels):
                continue
            word = self._classify(levels)
            if word["status"] != "unsure" or (stop - start) / rate > _MAX_NOISE_SECONDS:
                words.append(({"start": start / rate, "stop": stop / rate} | word, levels))
        return words

    def _plot(self, path: Path, x: Tensor, result: Result) -> Result:
        """Draw the response to x if that was asked for, and return the result's "plot" entry."""
        if not self.plot_folder or result.get("index", 0) >= _MAX_PLOTS_PER_FILE:
            return {}
        from .prediction_figures import draw_sequence_response  # matplotlib is slow to import

        title = figure_title(path, result)
        if len(x) > _MAX_PLOTTED_STEPS:
            title += f", the first {_MAX_PLOTTED_STEPS:,} steps"
            x = x[:_MAX_PLOTTED_STEPS]
        output, spike_trains = self.model.trains(x[:, None])
        figure = draw_sequence_response(
            x, spike_trains, output, self.model, title, self.class_names
        )
        stem = f"{path.stem}-{result['index']}" if "index" in result else path.stem
        return {"plot": save_figure(figure, self.plot_folder, f"{stem}-layers")}

    def _find_segments(self, output: Tensor) -> list[dict[str, Any]]:
        """Join consecutive steps that have the same predicted label."""
        labels, lengths = output[:, 0].argmax(1).unique_consecutive(return_counts=True)
        segments = []
        start = 0
        for label, length in zip(labels.tolist(), lengths.tolist(), strict=True):
            segment = {"label": label, "start": start, "stop": start + length}
            segments.append(segment | name_field(label, self.class_names))
            start += length
        return segments
