"""`predict` for a model of sound, events or arrays."""

from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from ..data.datasets.sequence_dataset import sequences_in, signal_of
from ..data.photos.decoding import files_in
from ..errors import InputError
from ..models.sequence import SequenceNet
from ..training.evaluation import check_form
from ..training.learners.sequence import sensing_of
from ..training.recipe import SequenceModel
from .answers import Result, answers, saved, title_of

_MOST_PLOTS = 10  # of one file's sequences
_FILES = {"sound": "WAV or FLAC", "events": ".bin or .h5", "arrays": ".npy, .npz or .mat"}


class Listener(NamedTuple):
    model: SequenceNet
    settings: SequenceModel
    names: list[str] | None
    plot: Path | None
    raw: bool

    def files_in(self, folder: Path) -> list[Path]:
        return files_in(folder, lambda p: signal_of(p) == self.settings.signal and p.is_file())

    def labelled(self, path: Path) -> list[Result]:
        """A result for each of the file's sequences."""
        signal = self.settings.signal or "arrays"
        if path.is_dir():
            raise InputError(f"{path} holds no {signal}; give {_FILES[signal]} files")
        sensing = sensing_of(self.settings)._replace(trim=self.settings.trim and not self.raw)
        try:
            sequences = sequences_in(path, signal, self.model.shape, sensing)
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None
        check_form(self.model, sequences, str(path))
        results = []
        for index, item in enumerate(sequences.items):
            x = sequences.dense(item)
            result: Result = {"index": index} if len(sequences.items) > 1 else {}
            if signal != "arrays" and not x.any():
                results.append(result | {"status": "blank"})
                continue
            output, trains = self.model.trains(x[:, None])
            results.append(result := result | self._answer(output))
            if self.plot and index < _MOST_PLOTS:
                from .prediction_figures import over_time  # loads matplotlib

                title = title_of(path, result).partition(": by step, ")[0]
                figure = over_time(x, trains, output, self.model, title, self.names)
                number = f"-{index}" * ("index" in result)
                result["plot"] = saved(figure, self.plot, f"{path.stem}{number}-layers")
        return results

    def _answer(self, output: Tensor) -> Result:
        if not self.model.per_step:
            return next(answers(self.model, output, self.names))
        labels, lengths = output[:, 0].argmax(1).unique_consecutive(return_counts=True)
        names, segments, start = dict(enumerate(self.names or ())), [], 0
        for label, length in zip(labels.tolist(), lengths.tolist(), strict=True):
            named = {"name": names[label]} if label in names else {}
            segments.append({"label": label, "start": start, "stop": start + length} | named)
            start += length
        return {"status": "steps", "segments": segments}
