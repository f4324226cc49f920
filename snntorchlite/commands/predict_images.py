"""The part of `predict` that labels pictures."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from ..data.file_listing import list_pictures
from ..data.formats.picture_pixels import PictureKind, has_black_background
from ..data.photos.character_preparation import centre_character, prepare_character
from ..data.photos.decoding import open_picture, resize_photo, to_grey, to_rgb
from ..data.photos.garment_preparation import prepare_garment
from ..data.photos.pixel_arrays import resize
from ..data.photos.segmentation import find_characters
from ..errors import InputError
from ..training.checkpoint import Checkpoint
from .prediction_results import Result, figure_title, read_predictions, save_figure

# How a picture becomes the model's input. "photos" and "raw" only resize it, "digits" finds any
# number of digits in it, and the others cut out a single subject.
Preparation = Literal["raw", "digits"] | PictureKind


class ImagePredictor:
    """Labels pictures with an image classifier."""

    def __init__(self, checkpoint: Checkpoint, raw: bool, plot_folder: Path | None) -> None:
        recipe: Any = checkpoint.recipe
        fingerprint = checkpoint.progress.fingerprint
        self.model: Any = checkpoint.model
        self.class_names = recipe.display_names(fingerprint)
        self.plot_folder = plot_folder
        self.preparation: Preparation = recipe.picture_kind(fingerprint)
        has_digit_classes = self.model.classes == 10 and not self.class_names
        if raw and self.preparation != "photos":
            self.preparation = "raw"
        elif self.preparation == "characters" and has_digit_classes:
            self.preparation = "digits"

    def find_files(self, folder: Path) -> list[Path]:
        return list_pictures(folder)

    def predict_file(self, path: Path) -> list[Result]:
        """Return one result, even if the picture has several digits."""
        if path.is_dir():
            raise InputError(f"{path} holds no pictures; give PNG, JPEG, GIF, BMP or TIFF files")
        if self.preparation == "photos":
            with open_picture(path) as image:
                planes = resize_photo(image, self.model.image_size, self.model.channels)
            return [self._predict_image(path, planes if len(planes) == 3 else planes[0])]
        with open_picture(path) as image:
            picture = to_rgb(image) if self.preparation == "garments" else to_grey(image)
        # An image from a data set such as MNIST is one centred digit already.
        is_prepared = picture.shape == self.model.image_size and has_black_background(picture)
        if self.preparation == "digits" and not is_prepared:
            return [self._predict_digits(path, picture)]
        pixels = self._prepare(picture)
        if pixels is None or not pixels.any():
            return [{"status": "blank"}]
        return [self._predict_image(path, pixels)]

    def _prepare(self, picture: np.ndarray) -> np.ndarray | None:
        """Turn a picture of one subject into the model's uint8 input. None means it is blank."""
        image_size = self.model.image_size
        if self.preparation == "raw":
            return np.round(resize(picture, image_size) * 255).astype(np.uint8)
        if self.preparation == "garments":
            return prepare_garment(picture, image_size)
        return prepare_character(picture, image_size)

    def _predict_image(self, path: Path, pixels: np.ndarray) -> Result:
        response = self.model.simulate(torch.from_numpy(pixels)[None])
        (result,) = read_predictions(self.model, response.output, self.class_names)
        if self.plot_folder:
            from .prediction_figures import draw_image_response  # matplotlib is slow to import

            title = figure_title(path, result)
            figure = draw_image_response(pixels, response, self.model.dt, title, self.class_names)
            result["plot"] = save_figure(figure, self.plot_folder, f"{path.stem}-layers")
        return result

    def _predict_digits(self, path: Path, picture: np.ndarray) -> Result:
        """Find each digit in the picture, and label it."""
        found = find_characters(picture)
        images = [
            centre_character(digit.ink, self.model.image_size, is_digit=True) for digit in found
        ]
        if not images:
            return {"status": "blank"}
        if len(images) == 1:
            return self._predict_image(path, images[0])
        predictions = []
        for batch in torch.from_numpy(np.stack(images)).split(self.model.images_at_a_time):
            predictions += read_predictions(self.model, self.model(batch), self.class_names)
        digits = [
            {"label": prediction["label"], "box": list(digit.box), "row": digit.row} | prediction
            for prediction, digit in zip(predictions, found, strict=True)
        ]
        result: Result = {"status": "several", "digits": digits}
        if self.plot_folder:
            from .prediction_figures import draw_digit_boxes  # matplotlib is slow to import

            figure = draw_digit_boxes(picture, digits, figure_title(path, result))
            result["plot"] = save_figure(figure, self.plot_folder, f"{path.stem}-digits")
        return result
