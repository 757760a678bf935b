"""The package's own warning categories."""


class DataWarning(UserWarning):
    """Something in the data was left out, replaced, or looks like a mistake."""


class ModelFitWarning(UserWarning):
    """The fitted model does not suit the data, so its answers may be wrong."""
