"""Features that are there every day, beside the Box-Cox model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..common.figures import Figure, Table, Target, at_least, at_most
from ..common.inputs import Inputs
from ..recalls.gaps import PERCENTILES
from ..study.box_cox import fit_two_days
from ..study.designs import Floats
from .records import DAILY, N_DRAWS, N_SIMULATED, Record, geometric_mean, read_records
from .reference import reference_quantiles

Q = np.array(list(PERCENTILES.values()))


def daily(inputs: Inputs) -> Iterator[Figure | Table]:
    """Default fits to two days: percentiles of x and of the all-day mean, and `transform`."""
    yield from _report(inputs, "auto")


def free(inputs: Inputs) -> Iterator[Figure | Table]:
    """The same with the free shape."""
    for item in _report(inputs, "free"):
        yield Figure(item.name, item.value, item.layout) if isinstance(item, Figure) else item


def measure(inputs: Inputs, record: Record, x: Floats, shape: str, seed: int) -> dict[str, Floats]:
    """Errors are logs of ratios, with an entry for each percentile."""
    two_days, others = record.split(seed)
    model = inputs.model("auto", shape=shape, episodic=None, random_state=seed).fit(
        two_days[..., None]
    )
    found, box_cox, means = model.quantile(Q), fit_two_days(two_days), np.quantile(record.means, Q)
    simulated = box_cox.simulate((N_SIMULATED, record.days.shape[1]), np.random.default_rng(0))
    line = np.polyval(np.polyfit(two_days.mean(axis=1), others, 1), two_days.mean(axis=1))
    expected = model.transform(two_days[..., None])[:, 0]
    return {
        "x": np.log(found.value[:, 0] / x),
        "x, Box-Cox": np.log(box_cox.quantiles(Q)[0] / x),
        "mean": np.log(np.quantile(record.predicted_means(model), Q) / means),
        "mean, Box-Cox": np.log(np.quantile(record.means_of(simulated), Q) / means),
        "covered": 1.0 * ((found.lower[:, 0] <= x) & (x <= found.upper[:, 0])),
        "width": (found.upper - found.lower)[:, 0] / x,
        "transform": np.full(
            len(Q), np.mean((expected - others) ** 2) / np.mean((line - others) ** 2)
        ),
        "anchored": np.full(len(Q), 1.0 * (model.feature_shapes_[0] == "anchored")),
    }


def _report(inputs: Inputs, shape: str) -> Iterator[Figure | Table]:
    found = {}
    for record in read_records(inputs, DAILY):
        x = reference_quantiles(record.days, Q)
        found[record.name] = [
            measure(inputs, record, x, shape, seed) for seed in inputs.some(range(N_DRAWS))
        ]
    yield from summarise(found, shape)


def summarise(found: dict[str, list[dict[str, Floats]]], shape: str) -> Iterator[Figure | Table]:
    def mean(key: str, power: int = 1) -> pd.DataFrame:
        rows = [np.mean([draw[key] ** power for draw in draws], axis=0) for draws in found.values()]
        return pd.DataFrame(rows, list(found), list(PERCENTILES)) ** (1 / power)

    aim, errors = at_most(0.65), {}
    for key, name, limit in ("x", "x", 0.9), ("mean", "the all-day mean", 0.85):
        ours, theirs = mean(key, 2), mean(f"{key}, Box-Cox", 2)
        title = f"Error in the percentiles of {name} ÷ Box-Cox's"
        yield Figure(title, geometric_mean(ours / theirs), "{:.2f}", at_most(limit), aim)
        at_fifth = geometric_mean((ours / theirs)["5th"])
        yield Figure(
            "The same at the 5th", at_fifth, "{:.2f}", at_most(limit) if key == "x" else None
        )
        yield Table(f'{title}, shape="{shape}"', ours / theirs, "{:.2f}")
        errors |= {
            f"{name}: {who}": np.sqrt((part**2).mean())
            for who, part in (("ours", ours), ("Box-Cox", theirs))
        }
    for percentile, covered in mean("covered").mean().items():
        yield Figure(
            f"Coverage of the {percentile}", covered, "{:.0%}", at_least(0.9), Target(0.93, 0.97)
        )
    errors["Median width of our intervals"] = mean("width").median()
    yield Table(f'Root mean square errors, shape="{shape}"', pd.DataFrame(errors).T, "{:.1%}")
    losses, name = mean("transform")["5th"], "transform: squared error ÷ the best line's"
    yield Figure(f"{name}, on average", losses.mean(), "{:.3f}", at_most(1), at_most(0.95))
    yield Figure(f"{name}, at worst", losses.max(), "{:.3f}", at_most(1.1), detail=losses.idxmax())
    yield Figure("Fits with the anchored shape", mean("anchored")["5th"].mean(), "{:.0%}")
