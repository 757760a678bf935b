"""Builds the tables that the steps return, of the kind that they were given."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._data.columns import Table
from .._typing import Floats

_EXACT_INTEGERS = 2**53  # float64 holds every integer below this


def frame_of(columns: Sequence[nw.Series[Any]], like: nw.Series[Any]) -> nw.DataFrame[Any]:
    """Join columns by position, under stand-in names, with any pandas index of `like`."""
    renamed = (series.alias(_stand_in(at)) for at, series in enumerate(columns))
    return like.alias(_stand_in(0)).to_frame().with_columns(*renamed)


def labelled(frame: nw.DataFrame[Any], labels: Sequence[Any]) -> Any:
    """Name the columns last: expressions would read 1 as a position, and ^a$ as a pattern."""
    return frame.rename({_stand_in(at): label for at, label in enumerate(labels)}).to_native()


def rebuild(table: Table, labels: list[Any], replacements: Mapping[Any, Floats]) -> Any:
    """Return a new table with these columns, some of them replaced."""
    if table.frame is None:
        return _rebuild_array(table.array, labels, replacements)
    frame = table.frame
    columns = [
        nw.new_series("", replacements[label], backend=frame.implementation).fill_nan(None)
        if label in replacements
        else frame.get_column(label)
        for label in labels
    ]
    return labelled(frame_of(columns, like=frame.get_column(labels[0])), labels)


def _rebuild_array(array: np.ndarray, labels: list[int], replacements: Mapping[Any, Floats]) -> Any:
    cells, kind = np.ma.getdata(array), array.dtype.kind
    # Text and very large ids would not survive as floats.
    fits_floats = kind in "bf" or (kind in "iu" and np.abs(cells).max() < _EXACT_INTEGERS)
    result = cells.astype(float if fits_floats else object)
    result[np.ma.getmaskarray(array)] = np.nan
    for label, values in replacements.items():
        result[:, label] = values
    return result[:, labels]


def _stand_in(position: int) -> str:
    return f"column {position}"
