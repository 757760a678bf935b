"""Survey weights: the name that they go by, and when they make a tail's intervals too narrow."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy.special import ndtri

from .._data.container import Replicates
from .._data.weighting import effective_size

_TAIL = 0.1
_MATERIAL = 1.5  # times the variance that the intervals assume; they then cover under 90%
_CLEAR = 3.5  # standard errors


Method = TypeVar("Method", bound=Callable[..., Any])


def refuses_sample_weight(method: Method) -> Method:
    """Accepts only sample_weight=None, which pipelines pass.

    It stays out of the signature, where scikit-learn would take it for a promise.
    """

    @wraps(method)
    def guarded(*args: Any, sample_weight: Any = None, **kwargs: Any) -> Any:
        if sample_weight is not None:
            raise TypeError(
                f"{method.__name__} takes survey_weight=, not sample_weight=. A survey weight "
                "belongs to a subject and only its ratio to the others matters, whereas a sample "
                "weight of 2 would count a row twice. Pass survey_weight=, or set weight_column."
            )
        return method(*args, **kwargs)

    return cast(Method, guarded)


def narrow_tails_message(data: Replicates) -> str | None:
    """Kish's effective size is one correction for all figures, as if weights ignored intake."""
    if data.weights is None or data.n_subjects < 100:
        return None
    shares, found = data.weights / data.weights.sum(), []
    # Ranks, since a few huge weights fall in some tail by chance.
    ranks = (np.searchsorted(np.sort(shares), shares) + 0.5) / len(shares)
    scores = ndtri(ranks) - ndtri(ranks).mean()
    for label, means in zip(data.labels, data.means().T, strict=True):
        for side, values in (("low", means), ("high", -means)):
            inside = values <= np.quantile(values, _TAIL, weights=shares, method="inverted_cdf")
            deviations = (inside - shares @ inside) ** 2
            assumed = shares @ deviations / effective_size(shares)
            is_material = shares**2 @ deviations > _MATERIAL * assumed
            if is_material and scores @ inside > _CLEAR * scores.std() * np.sqrt(inside.sum()):
                found.append(f"{side} values of {label!r}")
    if not found:
        return None
    return (
        f"The survey weights are much larger for subjects with {' or '.join(found)}. The estimates "
        "allow for that, but credible intervals in that tail are too narrow. For design-based "
        "errors, use model_selection.replicate_estimate."
    )
