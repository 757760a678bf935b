"""How far the 5th percentile moves between disjoint halves of the NHANES adults."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..common.figures import Figure, Table, at_most
from ..common.inputs import TEN_NUTRIENTS, Inputs
from ..study.box_cox import fit_two_days

_N_SPLITS = 20


def halves(inputs: Inputs) -> Iterator[Figure | Table]:
    """Ten nutrients of the adults who have both days."""
    features = inputs.some(TEN_NUTRIENTS)
    wide = inputs.adults.pivot(index="subject", columns="replicate", values=features).dropna()
    days = wide.to_numpy().reshape(len(wide), len(features), 2).mT
    found = []
    for seed in inputs.some(range(_N_SPLITS)):
        for half in np.array_split(np.random.default_rng(seed).permutation(days), 2):
            ours = inputs.model("auto", random_state=seed).fit(half).quantile(0.05)
            box_cox = [
                fit_two_days(values).quantiles(np.array([0.05])).item()
                for values in half.transpose(2, 0, 1)
            ]
            found.append([ours.value[0], box_cox, ours.standard_error[0]])
    ours, theirs, stated = np.moveaxis(np.reshape(found, (-1, 2, 3, len(features))), 2, 0)
    sds = [np.sqrt(np.mean(np.var(np.log(one), axis=1, ddof=1), axis=0)) for one in (ours, theirs)]
    columns = {
        "Our SD": sds[0],
        "Box-Cox's": sds[1],
        "Our stated error": np.mean(stated / ours, axis=(0, 1)),
    }
    table = pd.DataFrame(columns, features)
    for other, limit, aim in ("Box-Cox's", 1.3, at_most(1)), ("Our stated error", 1.2, None):
        ratios = table["Our SD"] / table[other]
        detail = f"{ratios.idxmax()}; median {ratios.median():.2f}"
        yield Figure(
            f"Largest SD between halves ÷ {other.replace('Our', 'our')}",
            ratios.max(),
            "{:.2f}",
            at_most(limit),
            aim,
            detail,
        )
    yield Table("The 5th percentile between halves", table, "{:.1%}")
