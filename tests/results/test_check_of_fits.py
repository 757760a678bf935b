"""The model check on real fits by the margins engine, to data that follow its model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sklearn_destor import DensityDeconvolver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FEATURES = ["a", "b"]


def fit(case, seed, n=1000):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n), 2)
    z = (rng.standard_normal((n, 2)) + rng.standard_normal((n, 1)))[ids] / np.sqrt(2)
    w = 10 * np.exp(0.35 * z + 0.4 * rng.standard_normal(z.shape))
    columns, options = {"id": ids, "weight": rng.gamma(2, size=n)[ids]}, {}
    if case == "foods":
        habits = [0.5, -0.8] + 0.4 * z + 0.7 * rng.standard_normal((n, 2))[ids]
        w *= rng.standard_normal(z.shape) < habits
    elif case == "censored":
        w, options["detection_limits"] = np.clip(w, 6, 20), dict.fromkeys(FEATURES, (6, 20))
    elif case == "covariates":
        columns |= {"sex": ids % 2, "day": np.tile([1, 2], n)}
        w *= np.exp(0.4 * columns["sex"] - 0.2 * columns["day"])[:, None]
        options = {"covariate_columns": ["sex"], "nuisance_columns": {"day": 1}}
    model = DensityDeconvolver(
        "multiplicative",
        subject_column="id",
        weight_column="weight",
        n_chains=1,
        max_iter=100,
        target_ess=None,
        random_state=seed,
        **options,
    )
    return model.fit(pd.DataFrame(w, columns=FEATURES).assign(**columns))


def test_simulated_replicates_are_censored_like_the_observed():
    check = pd.DataFrame(fit("censored", seed=0).model_check_).set_index("quantity")
    gaps = (check["fitted"] - check["model_free"]) / check["standard_error"]
    assert np.all(np.abs(gaps[gaps.index.str.contains("95th|SD")]) < 4.5)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["nutrients", "foods", "censored", "covariates"])
def test_at_most_one_false_alarm_in_twenty(case):
    n_fits = 40
    alarms = sum(not fit(case, seed).model_check_.passed for seed in range(n_fits))
    print(f"{case}: {alarms} of {n_fits} failed")
    assert alarms <= stats.binom.ppf(0.999, n_fits, 0.05)
