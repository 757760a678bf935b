"""The registry of error models: what each can do, whichever engine fits it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ._data.codes import describe_negatives
from ._data.container import Replicates
from ._typing import Floats

AUTO = "auto"  # asks for the model that predicts best
EXACT_MODEL = "none"  # what is fitted when no subject has a second replicate

_SIGN_REMEDY = 'error_model="additive", which takes values of any sign.'


@dataclass(frozen=True)
class ErrorModelTags:
    """Code outside a model's own class reads these, and never tests its name.

    Attributes
    ----------
    name : str
        The value of `error_model` that asks for it, unless it has `counts_as`.
    engines : tuple of str
        The engines that fit it, in order of preference.
    sign : str
        The values that it takes. "non-negative alone" restricts only a fit of one feature.
    replaced_zeros : str
        The zeros that it reads as a small positive value: every one, or only rows of them.
    log_noise : bool
        Whether its noise is stated as the SD of the log of a replicate.
    exact_rows : bool
        Whether each row is a true value, and so a subject of its own.
    tried_by_auto : bool
    counts_as : str or None
        For a model that other parameters give to single features: its name in `error_model_`.
    """

    name: str
    engines: tuple[str, ...]
    sign: Literal["any", "non-negative", "non-negative alone"] = "any"
    replaced_zeros: Literal["none", "cells", "rows"] = "none"
    log_noise: bool = False
    exact_rows: bool = False
    tried_by_auto: bool = True
    counts_as: str | None = None

    def takes_negatives(self, n_features: int) -> bool:
        return self.sign == "any" or (self.sign == "non-negative alone" and n_features > 1)

    def objection(self, values: Floats, labels: list[str], bounds: Floats | None) -> str | None:
        """Why the model cannot take these (N, d) values, with a remedy; None if it can."""
        if self.takes_negatives(len(labels)):
            return None
        columns = describe_negatives(values, labels, _SIGN_REMEDY) if (values < 0).any() else ""
        if not columns and (bounds is None or not np.any(bounds < 0)):
            return None
        if self.sign == "non-negative alone":
            return (
                f"With one feature the {self.name} model only stretches a positive x, but there "
                f"are negative values in {columns or f'bounds. Use {_SIGN_REMEDY}'}"
            )
        if columns:
            return (
                f"The {self.name} model takes no negative values, but there are some in {columns}"
            )
        return (
            f"The {self.name} model needs x > 0, but bounds reach below 0. Use a lower "
            'bound of 0 or more, or error_model="additive".'
        )


ERROR_MODELS = {
    tags.name: tags
    for tags in (
        ErrorModelTags("rotation", ("joint",), sign="non-negative alone", replaced_zeros="rows"),
        ErrorModelTags("additive", ("margins", "joint")),
        ErrorModelTags(
            "multiplicative",
            ("margins", "joint"),
            sign="non-negative",
            replaced_zeros="cells",
            log_noise=True,
        ),
        ErrorModelTags(EXACT_MODEL, ("joint",), exact_rows=True, tried_by_auto=False),
        ErrorModelTags(
            "episodic",
            ("margins",),
            sign="non-negative",
            log_noise=True,
            tried_by_auto=False,
            counts_as="multiplicative",
        ),
        ErrorModelTags("known", ("margins",), tried_by_auto=False, counts_as="additive"),
    )
}


def selectable_models() -> list[str]:
    """The models that the parameter `error_model` can name."""
    return [name for name, tags in ERROR_MODELS.items() if tags.counts_as is None]


def has_exact_rows(error_model: object) -> bool:
    """False for "auto", and for a value that names no model."""
    tags = ERROR_MODELS.get(str(error_model))
    return tags is not None and tags.exact_rows


def candidates(error_model: str, engine: str, data: Replicates, bounds: Floats) -> list[str]:
    """For "auto", the engine's models that take the data. A named model must take them."""
    if error_model == AUTO:
        return [
            name
            for name, tags in ERROR_MODELS.items()
            if tags.tried_by_auto
            and engine in tags.engines
            and tags.objection(data.values, data.labels, bounds) is None
        ]
    if objection := ERROR_MODELS[error_model].objection(data.values, data.labels, bounds):
        raise ValueError(objection)
    return [error_model]
