"""The figure of observed against simulated replicates."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtr
from sklearn.utils import Bunch

from .._estimator import DensityDeconvolver
from .._random import RandomStateLike
from .._replicates.container import Replicates
from .._typing import Floats
from ._canvas import BAND, BLUE, columns_for, literal, make_canvas, percent
from ._inputs import read_data, read_features, read_posterior, shares, weighted_quantiles
from ._predictive import deviations, simulate_statistic

_PROBABILITIES = ndtr(np.linspace(-2.576, 2.576, 31))  # from 0.5% to 99.5%


class ReplicateDisplay:
    """Quantiles of the observed replicates against those of replicates simulated from the fit.

    Each feature has a panel for the replicates themselves, and one for the noise alone: their
    deviations from the subject's mean, times sqrt(m / (m - 1)) for m replicates. Quantiles run
    from 0.5% to 99.5%. If the model fits, most points lie in the band; neighbours tend to leave
    it together. Create it with `from_estimator`.

    Parameters
    ----------
    replicates : list of Bunch
        For each feature: its `name`, and at each `probability` the `observed` quantile and the
        simulated quantiles' median `value`, `lower` and `upper`.
    deviations : list of Bunch
        The same for the deviations. Empty if no subject has repeats or rows are exact.
    level : float
        Probability of the bands.

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes, of shape (n_panels,)
        Those of `replicates`, then `deviations`.
    """

    def __init__(self, *, replicates: list[Bunch], deviations: list[Bunch], level: float) -> None:
        self.replicates = replicates
        self.deviations = deviations
        self.level = level

    @classmethod
    def from_estimator(
        cls,
        estimator: DensityDeconvolver,
        X: Any,
        *,
        groups: Any = None,
        survey_weight: Any = None,
        features: Any = None,
        level: float = 0.95,
        n_simulations: int = 50,
        random_state: RandomStateLike = None,
        ax: Any = None,
    ) -> Self:
        """Compute the figure and draw it.

        Parameters
        ----------
        estimator : fitted DensityDeconvolver
        X : replicates, in any form that `fit` takes
            The data that were fitted, or new ones. A subject counts by its weight, whatever
            its number of replicates.
        groups, survey_weight : array-like, default=None
            As in `fit`. The estimator does not keep its `survey_weight`, so pass it again.
        features : str, int, or a list of them, default=None
            Names or indices. By default all.
        level : float, default=0.95
            Probability of the pointwise bands.
        n_simulations : int, default=50
            Data sets like X to simulate: at least (1 + level) / (1 - level).
        random_state : int, RandomState, Generator or None, default=None
            Seeds the simulations.
        ax : matplotlib Axes or array of them, default=None
            As in `plot`.

        Returns
        -------
        ReplicateDisplay
        """
        posterior = read_posterior(estimator, level)
        chosen = read_features(features, posterior)
        data = read_data(estimator, X, groups, survey_weight)
        if data is None:
            raise ValueError("X is None, but this display needs the observed replicates.")
        observed = _quantiles(data)
        lower, value, upper = simulate_statistic(
            _quantiles, posterior, data, n_simulations, level, random_state
        )
        panels = [
            Bunch(
                name=posterior.labels[feature],
                probability=_PROBABILITIES.copy(),
                observed=observed[kind, :, feature],
                value=value[kind, :, feature],
                lower=lower[kind, :, feature],
                upper=upper[kind, :, feature],
            )
            for kind in range(len(observed))
            for feature in chosen
        ]
        d = len(chosen)
        return cls(replicates=panels[:d], deviations=panels[d:], level=level).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, default=None
            One subplot to divide, or an Axes for each panel. By default a new figure.

        Returns
        -------
        self
        """
        plots = [(quantiles, "replicate") for quantiles in self.replicates]
        plots += [(quantiles, "deviation") for quantiles in self.deviations]
        n_columns = columns_for(len(self.replicates), len(plots))
        canvas = make_canvas(ax, len(plots), n_columns, (2.7, 2.6))
        self.figure_, self.axes_ = canvas.figure, canvas.axes
        for panel, (quantiles, kind) in zip(self.axes_, plots, strict=True):
            x = quantiles.value
            band = panel.fill_between(x, quantiles.lower, quantiles.upper, **BAND)
            (line,) = panel.plot(x, x, color=BLUE, linewidth=1)
            (dots,) = panel.plot(x, quantiles.observed, "o", color="k", markersize=2.5)
            panel.title.set(fontsize="medium", **literal(quantiles.name, 30))
            panel.set(xlabel=f"Simulated {kind}", ylabel=f"Observed {kind}")
        canvas.add_legend(
            {
                "Quantiles, 0.5% to 99.5%": dots,
                f"Equality, {percent(self.level)} of simulations": (band, line),
            }
        )
        if canvas.is_own:
            self.figure_.align_ylabels()
        return self


def _quantiles(data: Replicates) -> Floats:
    """Of the rows and, given repeats, of their deviations: (1 or 2, probabilities, d)."""

    def of(rows: Floats, subjects: Replicates) -> Floats:
        weights = (shares(subjects) / subjects.counts)[subjects.owners]
        return weighted_quantiles(rows, _PROBABILITIES, weights)

    result, repeated = [of(data.values, data)], data.take(data.counts > 1)
    if repeated.n_subjects:
        result.append(of(deviations(repeated), repeated))
    return np.array(result)
