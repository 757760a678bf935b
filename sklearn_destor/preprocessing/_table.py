"""Column access that is the same for data frames and 2-D arrays."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array

from sklearn_destor._typing import Floats


class Table:
    """A long table whose columns have labels: names in a frame, positions in an array."""

    def __init__(self, X: Any) -> None:
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        self.is_frame = isinstance(frame, nw.DataFrame)
        if self.is_frame:
            self._data, self.labels = frame, list(frame.columns)
        else:
            rows = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
            self._data = check_array(rows, dtype=None, ensure_all_finite=False, input_name="X")
            self.labels = list(range(self._data.shape[1]))

    def find(self, column: Any, parameter: str) -> Any:
        """The label of a column given by name or position."""
        if column in self.labels:
            return column
        if isinstance(column, Integral) and 0 <= int(column) < len(self.labels):
            return self.labels[int(column)]
        raise ValueError(f"{parameter} names column {column!r}, but X has only {self.labels}.")

    def missing(self, label: Any) -> NDArray[np.bool_]:
        values = self.values(label)
        if values.dtype.kind == "f":
            return np.isnan(values)
        if self.is_frame:
            return np.asarray(self._data.get_column(label).is_null().to_numpy(), dtype=bool)
        return np.array([value is None or value != value for value in values], dtype=bool)

    def values(self, label: Any, rows: NDArray[np.bool_] | None = None) -> NDArray[Any]:
        if not self.is_frame:
            return self._data[:, label] if rows is None else self._data[rows, label]
        # Select first: with missing values present, integers would be rounded to floats.
        series = self._data.get_column(label)
        return (series if rows is None else series[np.flatnonzero(rows)]).to_numpy()

    def numbers(self, label: Any) -> Floats:
        """A column as floats, with NaN for missing values."""
        present = ~self.missing(label)
        values = self.values(label, present)
        is_numeric = values.dtype.kind in "biuf" or (
            values.dtype.kind in "OU" and not any(isinstance(value, str) for value in values)
        )
        numbers = np.full(len(present), np.nan)
        try:
            if not is_numeric:
                raise TypeError(values.dtype)
            numbers[present] = values
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {label!r} is not numeric. Drop it, name it in a parameter, or convert "
                "it to numbers (decimal commas are read as text)."
            ) from error
        if np.isinf(numbers).any():
            raise ValueError(f"Column {label!r} has infinite values. Replace them with NaN.")
        return numbers

    def rebuild(self, labels: list[Any], replacements: Mapping[Any, Floats]) -> Any:
        """A new table of the same kind, with these columns and some of them replaced."""
        if self.is_frame:
            frame = self._data.select(*(self._data.get_column(label) for label in labels))
            for label, values in replacements.items():
                series = nw.new_series(label, values, backend=frame.implementation)
                frame = frame.with_columns(series.fill_nan(None))
            return frame.to_native()
        kind = self._data.dtype.kind
        # Text and very large ids would not survive as floats.
        fits_floats = kind in "bf" or (kind in "iu" and np.abs(self._data).max() < 2**53)
        result = self._data.astype(float if fits_floats else object)
        for label, values in replacements.items():
            result[:, label] = values
        return result[:, labels]
