"""The part of `predict` that labels sound, events and arrays."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ..data import Sequences
from ..data.datasets.sequence_files import read_unlabelled_file, signal_of
from ..data.examples.sequences import Signal
from ..data.file_listing import list_files
from ..errors import InputError
from ..training.checkpoint import Checkpoint
from .prediction_results import Result, figure_title, name_field, read_predictions, save_figure

_MAX_PLOTS_PER_FILE = 10
_FILE_TYPES = {"sound": "WAV or FLAC", "events": ".bin or .h5", "arrays": ".npy, .npz or .mat"}


class SequencePredictor:
    """Labels the sequences in files with a `SequenceNet`."""

    def __init__(self, checkpoint: Checkpoint, raw: bool, plot_folder: Path | None) -> None:
        recipe: Any = checkpoint.recipe
        self.model: Any = checkpoint.model
        self.class_names = recipe.display_names(checkpoint.progress.fingerprint)
        self.plot_folder = plot_folder
        self.signal: Signal = recipe.model.signal or "arrays"
        self.options = recipe.training_options(self.class_names)
        if raw:
            self.options = self.options._replace(trim=False)

    def find_files(self, folder: Path) -> list[Path]:
        return list_files(folder, lambda path: signal_of(path) == self.signal and path.is_file())

    def predict_file(self, path: Path) -> list[Result]:
        """Return a result for each sequence in the file."""
        sequences = self._read_file(path)
        has_several = len(sequences.items) > 1
        return [
            self._predict_sequence(path, sequences.to_dense(item), index if has_several else None)
            for index, item in enumerate(sequences.items)
        ]

    def _read_file(self, path: Path) -> Sequences:
        if path.is_dir():
            file_types = _FILE_TYPES[self.signal]
            raise InputError(f"{path} holds no {self.signal}; give {file_types} files")
        try:
            sequences = read_unlabelled_file(path, self.signal, self.model.shape, self.options)
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None
        sequences.check_model_input(self.model, str(path))
        return sequences

    def _predict_sequence(self, path: Path, x: Tensor, index: int | None) -> Result:
        """Label x [T, ...]. `index` is its position in the file, or None if it is the only one."""
        result: Result = {} if index is None else {"index": index}
        if self.signal != "arrays" and not x.any():  # In an array, all zeros may be a signal.
            return result | {"status": "blank"}
        output, spike_trains = self.model.trains(x[:, None])
        if self.model.per_step:
            result |= {"status": "steps", "segments": self._find_segments(output)}
        else:
            result |= read_predictions(self.model, output, self.class_names)[0]
        if self.plot_folder and (index is None or index < _MAX_PLOTS_PER_FILE):
            from .prediction_figures import draw_sequence_response  # matplotlib is slow to import

            title = figure_title(path, result)
            figure = draw_sequence_response(
                x, spike_trains, output, self.model, title, self.class_names
            )
            stem = path.stem if index is None else f"{path.stem}-{index}"
            result["plot"] = save_figure(figure, self.plot_folder, f"{stem}-layers")
        return result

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
