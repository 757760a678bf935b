"""Removal of day-of-recall, weekend and similar effects from long tables."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_destor._typing import Floats
from sklearn_destor._warnings import DataWarning
from sklearn_destor.preprocessing._effects import within_subject_effects
from sklearn_destor.preprocessing._table import Table

_MAX_LEVELS = 50
# Real recalls reach about 30 times their 90th percentile (zinc, vitamin B12).
_OUTLIER_RATIO = 100


class NuisanceAdjuster(TransformerMixin, BaseEstimator):
    """Remove the effects of how and when replicates were measured from a long table.

    Every value is moved to what it would be, on average, under the reference conditions. The
    subject and weight columns pass through untouched, the nuisance columns are dropped, and all
    other columns are adjusted as features.

    Parameters
    ----------
    reference : dict
        For each categorical nuisance column, the level to adjust to, or a dict of levels and
        their shares. ``{"day": 1, "weekend": {0: 4 / 7, 1: 3 / 7}}`` gives the mean of first-day
        recalls over a whole week.
    subject_column : str or int
        Name or position of the column of subject ids.
    weight_column : str or int, optional
        Name or position of a column of survey weights, one value per subject.
    effect : {"multiplicative", "additive"}, default="multiplicative"
        Whether a level scales the mean or shifts it. Scaling needs non-negative features, keeps
        them non-negative and keeps zeros zero. Shifting takes any sign and promises neither.

    Attributes
    ----------
    effects_ : dict
        ``effects_[column][level][feature]`` is the mean at that level divided by the mean at
        the reference, or their difference for additive effects.
    n_features_in_ : int
        Number of columns seen in `fit`, of every role.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if all are strings.

    Notes
    -----
    Effects come from comparing each subject's replicates with one another, so they are not
    confounded with who has a second replicate. A nuisance column must therefore vary within
    some subjects. Columns are taken not to interact. Later steps treat the effects as known;
    refit the whole pipeline on replicate weights to include their uncertainty.

    Examples
    --------
    >>> from sklearn_destor.datasets import load_nhanes
    >>> recalls = load_nhanes().frame[["subject", "day", "energy_kcal"]]
    >>> adjuster = NuisanceAdjuster({"day": 1}, subject_column="subject")
    >>> list(adjuster.fit_transform(recalls).columns)
    ['subject', 'energy_kcal']
    """

    def __init__(
        self,
        reference: Mapping[Any, Any],
        *,
        subject_column: str | int,
        weight_column: str | int | None = None,
        effect: str = "multiplicative",
    ) -> None:
        self.reference = reference
        self.subject_column = subject_column
        self.weight_column = weight_column
        self.effect = effect

    def fit(self, X: Any, y: None = None) -> Self:
        """Estimate the effect of each level on each feature.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            One row per replicate. Features may have missing values.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        table = Table(X)
        subject, weight, reference = self._find_columns(table)
        labels = [c for c in table.labels if c not in (subject, weight) and c not in reference]
        if not labels:
            raise ValueError("X has only subject, weight and nuisance columns; add a feature.")
        features, rows = self._read_features(table, labels)
        if not rows.any():
            raise ValueError("X has no feature values to estimate the effects from.")
        ids, subjects = _encode(table, subject, rows)
        weights = _read_weights(table, weight, rows, subjects, ids)

        levels, shares, indicators = {}, {}, []
        for column, target in reference.items():
            levels[column], codes = _encode(table, column, rows)
            shares[column] = _reference_shares(column, target, levels[column])
            indicators.append(np.eye(len(levels[column]))[codes, 1:])
        design = np.hstack(indicators)
        boundaries = np.cumsum([block.shape[1] for block in indicators])[:-1]

        effects: dict[Any, Any] = {c: {level: {} for level in levels[c]} for c in reference}
        for label, values in features.items():
            _warn_of_outlier(label, np.where(weights > 0, values[rows], np.nan), subjects, ids)
            contrasts = self._estimate(label, values[rows], design, subjects, weights)
            for column, block in zip(reference, np.split(contrasts, boundaries), strict=True):
                relative = self._relative_to_reference(np.r_[0.0, block], shares[column])
                for level, value in zip(levels[column], relative.tolist(), strict=True):
                    effects[column][level][label] = value

        # Not validate_data: older scikit-learn can't see the names in newer polars frames.
        self.n_features_in_ = len(table.labels)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(label, str) for label in table.labels):
            self.feature_names_in_ = np.array(table.labels, dtype=object)
        self._input_labels, self._feature_labels = table.labels, labels
        self.effects_ = effects
        return self

    def transform(self, X: Any) -> Any:
        """Adjust the features and drop the nuisance columns.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table with the columns seen in `fit`. A frame's may come in any order.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_columns - n_nuisance_columns)
            Of the same kind as X, with the same rows. Missing values stay missing.
        """
        check_is_fitted(self)
        table = Table(X)
        if set(table.labels) != set(self._input_labels):
            raise ValueError(
                f"X has columns {table.labels}, but fit saw {self._input_labels}. "
                "Pass a table of the same kind with the same columns."
            )
        features, rows = self._read_features(table, self._feature_labels)
        remove = np.divide if self.effect == "multiplicative" else np.subtract
        for column, effects in self.effects_.items():
            levels, codes = _encode(table, column, rows)
            if unseen := [level for level in levels if level not in effects]:
                raise ValueError(
                    f"Column {column!r} has levels {unseen} that fit did not see; it saw "
                    f"{list(effects)}. Fit on data with every level, or merge rare levels."
                )
            for label, values in features.items():
                by_level = np.array([effects[level][label] for level in levels])
                values[rows] = remove(values[rows], by_level[codes])
        return table.rebuild([c for c in self._input_labels if c not in self.effects_], features)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[Any]:
        """Return the names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names of the input columns. They must match those seen in `fit`, if it saw any.

        Returns
        -------
        ndarray of str objects
        """
        check_is_fitted(self)
        seen = getattr(self, "feature_names_in_", None)
        names = [f"x{i}" for i in range(self.n_features_in_)] if seen is None else list(seen)
        if input_features is not None:
            given = np.asarray(input_features, dtype=object).tolist()
            if len(given) != len(names) or (seen is not None and given != names):
                raise ValueError(f"input_features does not match the columns seen in fit: {names}.")
            names = given
        return np.array(names, dtype=object)[[c not in self.effects_ for c in self._input_labels]]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "effects_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _find_columns(self, table: Table) -> tuple[Any, Any, dict[Any, Any]]:
        if self.effect not in ("multiplicative", "additive"):
            raise ValueError(f"effect must be 'multiplicative' or 'additive'; got {self.effect!r}.")
        if not isinstance(self.reference, Mapping) or not self.reference:
            raise ValueError("reference must map nuisance columns to levels, as in {'day': 1}.")
        subject, weight = table.find(self.subject_column, "subject_column"), None
        if self.weight_column is not None:
            weight = table.find(self.weight_column, "weight_column")
        reference = {table.find(c, "reference"): target for c, target in self.reference.items()}
        if len({subject, weight, *reference}) < 2 + len(self.reference):
            raise ValueError("subject_column, weight_column and reference must not share columns.")
        return subject, weight, reference

    def _read_features(
        self, table: Table, labels: list[Any]
    ) -> tuple[dict[Any, Floats], NDArray[np.bool_]]:
        """Copies of the features, and which rows hold any value."""
        features = {label: table.numbers(label) for label in labels}
        for label, values in features.items():
            if self.effect == "multiplicative" and (values < 0).any():
                raise ValueError(
                    f"Column {label!r} has negative values. Replace them with NaN if they are "
                    "codes for missing data, or use effect='additive'."
                )
        return features, np.logical_or.reduce(~np.isnan(list(features.values())))

    def _estimate(
        self,
        label: Any,
        values: Floats,
        design: Floats,
        subjects: NDArray[np.intp],
        weights: Floats,
    ) -> Floats:
        contrasts = within_subject_effects(
            values, design, subjects, weights, multiplicative=self.effect == "multiplicative"
        )
        if contrasts is None:
            raise ValueError(
                f"The effects of {list(self.reference)} on column {label!r} cannot be estimated. "
                "Each nuisance column must vary within subjects, apart from the others, and the "
                "feature needs non-zero values at each level. Drop a column or merge levels."
            )
        return contrasts

    def _relative_to_reference(self, contrasts: Floats, shares: Floats) -> Floats:
        if self.effect == "additive":
            return contrasts - shares @ contrasts
        # Shares average the ratios and not their logs, as the target is an arithmetic mean.
        return np.exp(contrasts) / (shares @ np.exp(contrasts))


def _encode(table: Table, label: Any, rows: NDArray[np.bool_]) -> tuple[list, NDArray[np.intp]]:
    """A column's distinct values on these rows, and each row's index into them."""
    if n_missing := np.count_nonzero(table.missing(label) & rows):
        raise ValueError(
            f"Column {label!r} is missing in {n_missing} rows that have feature values. "
            "Fill it in or drop those rows."
        )
    try:
        distinct, codes = np.unique(table.values(label, rows), return_inverse=True)
    except TypeError as error:
        raise ValueError(f"Column {label!r} mixes types of value. Convert it to one.") from error
    return distinct.tolist(), codes


def _read_weights(
    table: Table, label: Any, rows: NDArray[np.bool_], subjects: NDArray[np.intp], ids: list
) -> Floats:
    if label is None:
        return np.ones(len(subjects))
    weights = table.numbers(label)[rows]
    if not ((weights >= 0).all() and weights.any()):
        raise ValueError(
            f"The weights in column {label!r} must be present, non-negative and not all zero. "
            "Use 0 to leave a subject out."
        )
    by_subject = np.empty(len(ids))
    by_subject[subjects] = weights
    differs = ~np.isclose(weights, by_subject[subjects], rtol=1e-9, atol=0)
    if differs.any():
        raise ValueError(
            f"The weights in column {label!r} differ within subject "
            f"{ids[subjects[differs][0]]!r}. Use one weight per subject."
        )
    return weights


def _reference_shares(column: Any, target: Any, levels: list) -> Floats:
    if not 2 <= len(levels) <= _MAX_LEVELS:
        raise ValueError(
            f"Nuisance column {column!r} needs 2 to {_MAX_LEVELS} levels, but has {len(levels)}. "
            "Drop a constant column, and bin a continuous one."
        )
    stated = target if isinstance(target, Mapping) else None
    named = [target] if stated is None else list(stated)
    if absent := [level for level in named if level not in levels]:
        raise ValueError(
            f"reference names {absent} for column {column!r}, whose levels are {levels}. "
            "Give one of them, or a dict of levels and shares."
        )
    if stated is None:
        stated = {target: 1.0}
    shares = np.array([stated.get(level, 0.0) for level in levels], dtype=float)
    if (shares < 0).any() or not np.isclose(shares.sum(), 1):
        raise ValueError(f"The shares for column {column!r} must be non-negative and sum to 1.")
    return shares / shares.sum()


def _warn_of_outlier(label: Any, values: Floats, subjects: NDArray[np.intp], ids: list) -> None:
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.any():
        return
    row = sizes.argmax()
    if sizes[row] > _OUTLIER_RATIO * np.quantile(sizes[sizes > 0], 0.9, method="lower"):
        warnings.warn(
            f"Subject {ids[subjects[row]]!r} has {values[row]:g} in column {label!r}, over "
            f"{_OUTLIER_RATIO} times the column's 90th percentile. It can distort the adjustment "
            "of every row; correct it or set it to NaN if it is a mistake.",
            DataWarning,
            stacklevel=3,
        )
