"""The package's own warning categories, and a way to raise them at the user's line."""

import sys
import warnings

_LIBRARIES = {"sklearn_destor", "sklearn", "joblib"}


class DataWarning(UserWarning):
    """Something in the data was left out, replaced, or looks like a mistake."""


class ModelFitWarning(UserWarning):
    """The fitted model does not suit the data, so its answers may be wrong."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line, however many wrappers and pipelines lie in between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
