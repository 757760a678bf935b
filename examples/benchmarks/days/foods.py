"""Foods that are often zero, beside the NCI's two-part model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from ..common.figures import Figure, Table, Target, at_most
from ..common.inputs import Inputs
from ..study.two_part import simulate_fit
from .records import FOODS, N_DRAWS, N_SIMULATED, Record, read_records


def foods(inputs: Inputs) -> Iterator[Figure | Table]:
    """Default fits to two days: the cdf of the all-day mean, and the share with no eating day."""
    rows = {
        record.name: pd.DataFrame(
            [measure(inputs, record, seed) for seed in inputs.some(range(N_DRAWS))]
        ).mean()
        for record in read_records(inputs, FOODS)
    }
    table = pd.DataFrame(rows).T
    ratio, excess = (
        table["cdf gap"].mean() / table["baseline's gap"].mean(),
        table["excess with no eating day"],
    )
    yield Figure(
        "Gap in the all-day mean's cdf ÷ the two-part model's",
        ratio,
        "{:.2f}",
        at_most(1),
        at_most(0.75),
    )
    yield Figure(
        "Excess of people with no eating day", excess.mean(), "{:+.1%}", Target(-0.01, 0.01)
    )
    yield Table("Foods: means over the draws of two days", table, "{:.3f}")


def measure(inputs: Inputs, record: Record, seed: int) -> dict[str, float]:
    two_days, size = record.split(seed)[0], (N_SIMULATED, record.days.shape[1])
    model = inputs.model("auto", episodic=[0], random_state=seed).fit(two_days[..., None])
    ours = record.predicted_means(model)
    theirs = record.means_of(simulate_fit(two_days, size, np.random.default_rng(0)))
    return {
        "cdf gap": stats.ks_2samp(ours, record.means, method="asymp").statistic,
        "baseline's gap": stats.ks_2samp(theirs, record.means, method="asymp").statistic,
        "excess with no eating day": np.mean(ours == 0) - np.mean(record.means == 0),
        "baseline's excess": np.mean(theirs == 0) - np.mean(record.means == 0),
    }
