"""The fitted population's covariates, as distinct patterns with their shares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._data.roles import Key
from .._typing import Floats, Integers

Traits = dict[Key, np.ndarray]  # by covariate: float64 for numbers, object for levels

# New subjects from the fitted population may pass the fitted range, as held-out subjects do. They
# seldom pass it by twice the distance between its end and the tenth subject from that end.
_END_SUBJECTS, _END_FACTOR = 10, 2
_MOST_SLACK = 0.25  # of the range's length, for a small sample or a long tail


@dataclass(frozen=True, eq=False)
class Population:
    """Each array has an entry per pattern: a combination of covariates that some subject has.

    Attributes
    ----------
    traits : dict of ndarray
    counts : ndarray
        Subjects.
    shares : ndarray
        Weighted, and adding up to 1.
    spans : dict of ndarray of shape (patterns, 2)
        For each numeric covariate, the least and greatest value behind a pattern's number. They
        differ only where the covariate was binned.
    measured : ndarray of shape (patterns, features) or None
        Subjects who have a value of each feature. None if all have every feature.
    """

    traits: Traits
    counts: Integers
    shares: Floats
    spans: dict[Key, Floats]
    measured: Integers | None = None

    @property
    def numeric(self) -> list[Key]:
        return [key for key, trait in self.traits.items() if trait.dtype.kind == "f"]

    def restricted(self, mask: NDArray[np.bool_]) -> Self:
        """Only these patterns, whose shares again add up to 1."""
        return type(self)(
            {key: trait[mask] for key, trait in self.traits.items()},
            self.counts[mask],
            self.shares[mask] / self.shares[mask].sum(),
            {key: span[mask] for key, span in self.spans.items()},
            None if self.measured is None else self.measured[mask],
        )

    def extrapolations(self, traits: Traits) -> list[str]:
        """A message for each covariate whose new values lie outside the fitted ones."""
        messages = []
        for key, span in self.spans.items():
            if (outside := traits[key][self._is_outside(key, traits[key])]).size:
                low, high = span.min(), span.max()
                farthest = outside[np.abs(outside - (low + high) / 2).argmax()]
                messages.append(
                    f"Covariate {key!r} is outside its fitted range, {low:.10g} to {high:.10g}, "
                    f"for {outside.size} subject(s), such as {farthest:.10g}. They are treated "
                    "as if they were at its nearer end. Check its units and its codes, or fit "
                    "data that include such people."
                )
        return messages

    def unlike_the_measured(self, feature: int) -> NDArray[np.bool_]:
        """The patterns with a level, or a number, beyond those of all who have this feature."""
        unlike = np.zeros(len(self.counts), dtype=bool)
        if self.measured is None or (counts := self.measured[:, feature]).all():
            return unlike
        if not counts.any():
            return ~unlike
        seen = replace(self, counts=counts).restricted(counts > 0)
        for key, trait in self.traits.items():
            if key in self.spans:
                unlike |= seen._is_outside(key, trait)
            else:
                levels = set(seen.traits[key].tolist())
                unlike |= np.array([level not in levels for level in trait.tolist()])
        return unlike

    def _is_outside(self, key: Key, values: Floats) -> NDArray[np.bool_]:
        low, high = self.spans[key].min(), self.spans[key].max()
        numbers = np.sort(np.repeat(self.traits[key], self.counts))
        inward = min(_END_SUBJECTS, len(numbers))
        gaps = np.array([numbers[inward - 1] - low, high - numbers[-inward]])
        below, above = np.minimum(_END_FACTOR * gaps, _MOST_SLACK * (high - low))
        return (values < low - below) | (values > high + above)

    def patterns_at(self, uniform: Floats) -> Integers:
        """The pattern of each person, from a number in [0, 1) for each."""
        return np.searchsorted(np.cumsum(self.shares)[:-1], uniform, side="right")
