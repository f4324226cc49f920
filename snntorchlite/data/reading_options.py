"""What is known about the files of a data set of sequences, so that it need not be guessed."""

from typing import Literal, NamedTuple

Order = Literal["time_first", "channels_first", "auto"]
Rows = Literal["steps", "recordings", "auto"]
LabelsFrom = Literal["folder", "subfolder", "name", "table", "auto"]


class Reading(NamedTuple):
    """The keys of a recipe's [reading] table, and what its model says about the data."""

    order: Order = "time_first"  # of an array's axes
    rows: Rows = "auto"  # what each row of a labelled table is
    label_column: str | int | None = None  # a heading, or a position counted from 1
    columns: list[str] | list[int] | None = None  # the headings or positions of the channels
    labels_from: LabelsFrom = "auto"  # for data with a file for each recording
    name_field: int | None = None  # the part of a file's name that is its label; see name_fields.py
    window_steps: int | None = None  # the length of the windows that a long recording is cut into
    sensor_size: list[int] | None = None  # an event camera's width and height, in pixels

    is_online: bool = False  # whether the model learns in chunks, and so can take long windows

    # These are None until a model has been built for the data.
    shape: list[int] | None = None  # of one step
    per_step: bool | None = None
    class_names: list[str] | None = None

    # An earlier release took classes and splits from paths alone, and its runs must still do so.
    paths_only: bool = False
