"""Markdown tables of whatever results exist."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.stats import binomtest

from .designs import FIRST_DEVELOPMENT_SEED, INTAKES, PERCENTILES, Design, Floats
from .methods import Method, Record, methods_for
from .store import FAILED, NOT_APPLICABLE, Store

N_RESAMPLES = 2000
_PREAMBLE = """# Simulation study

Seeds start at {seed}{note}. Brackets hold 95% bootstrap intervals over data sets.
Methods that end in "bounded" are given `bounds=(0, 6)`; the others, peers included, do not know
the support. "true-x" fits the true values, without noise. "Warned" counts fits that raised a
`ModelFitWarning`. "CPU s" is the median time to fit and score one data set."""
_TITLES = {
    "table1": "Table 1: median ISE × 1000",
    "table2": "Table 2: median joint ISE ÷ ∫f²",
    "realistic": "Realistic recalls: percentiles, as % of the truth",
}


def make_report(store: Store, designs: Sequence[Design]) -> str:
    is_development = store.first_seed >= FIRST_DEVELOPMENT_SEED
    note = " (**development seeds, not for publication**)" if is_development else ""
    blocks = [_PREAMBLE.format(seed=store.first_seed, note=note)]
    for part in dict.fromkeys(design.part for design in designs):
        blocks.append(f"## {_TITLES[part]}")
        tables = _percentile_tables if part == "realistic" else _density_tables
        for design in (design for design in designs if design.part == part):
            blocks.append(f"### {design.errors.capitalize()} errors, d = {design.n_features}")
            blocks += tables(store, design)
    return "\n\n".join(block for block in blocks if block) + "\n"


def _density_tables(store: Store, design: Design) -> list[str]:
    marginals = [f"x{k}" for k in range(design.n_features)] if design.part == "table1" else []
    rows = []
    for method in methods_for(design):
        records = list(store.records(design, method).values())
        cells = ["-"] * (len(marginals) + 3)
        if records:
            errors = np.array([[*r.get("marginal", []), r["joint"]] for r in records])
            errors *= 1000 if marginals else 1
            cells = [_bootstrap(column, digits=2 if marginals else 3) for column in errors.T]
            cells += [_warned(records) if "ours" in method.groups else "-", _seconds(records)]
        rows.append([method.name, _count(store, design, method), *cells])
    ratios = [_ratio_row(store, design, group) for group in ("bounded", "default")]
    return [
        _table(["Method", "Data sets", *marginals, "Joint", "Warned", "CPU s"], rows),
        _table(
            ["Our best", "Best peer", "Out of", "Shared data sets", "Ratio of median joint ISE"],
            [row for row in ratios if row],
        ),
    ]


def _ratio_row(store: Store, design: Design, group: str) -> list[str] | None:
    """Each side's best is picked anew in every resample, so the interval allows for the choice.

    The fit to the true x does not compete, nor does a model that refuses some data sets.
    """
    entrants = {
        method: records
        for method in methods_for(design)
        if {group, "peers"} & set(method.groups)
        and method.settings.get("error_model") != "none"
        and not store.records(design, method, NOT_APPLICABLE)
        and (records := store.records(design, method))
    }
    is_peer = np.array(["peers" in method.groups for method in entrants], dtype=bool)
    seeds = [seed for seed in store.seeds(design) if all(seed in r for r in entrants.values())]
    if is_peer.all() or not is_peer.any() or not seeds:
        return None
    errors = np.array([[records[seed]["joint"] for records in entrants.values()] for seed in seeds])

    def ratio(sample: Floats) -> float:
        medians = np.median(sample, axis=0)
        return float(medians[~is_peer].min() / medians[is_peer].min())

    names, medians = np.array([method.name for method in entrants]), np.median(errors, axis=0)
    best = [str(names[side][medians[side].argmin()]) for side in (~is_peer, is_peer)]
    field = f"{np.sum(~is_peer)} of ours, {np.sum(is_peer)} peer(s)"
    return [*best, field, str(len(seeds)), _bootstrap(errors, ratio)]


def _percentile_tables(store: Store, design: Design) -> list[str]:
    pooled, by_feature, notes = [], [], []
    for method in methods_for(design):
        records = list(store.records(design, method).values())
        count = _count(store, design, method)
        if not records:
            pooled.append([method.name, count, *"-" * 6])
            continue
        error, width, covered = (
            100 * np.array([record[key] for record in records])
            for key in ("relative_error", "relative_width", "covered")
        )
        for p, percentile in enumerate(PERCENTILES):
            figures = _percentile_cells(error[:, p], width[:, p])
            coverage = _bootstrap(covered[:, p], np.mean, digits=0)
            pooled.append(
                [method.name, count, f"{percentile}th", *figures, coverage, _seconds(records)]
            )
        for (p, percentile), (k, feature) in product(enumerate(PERCENTILES), enumerate(INTAKES)):
            figures = _percentile_cells(error[:, p, k], width[:, p, k])
            coverage = _exact_share(covered[:, p, k])
            by_feature.append([method.name, feature, f"{percentile}th", *figures, coverage])
        if "ours" in method.groups:
            notes.append(_describe_choices(records))
    header = ["Percentile", "Median error", "Median absolute error", "Median width", "Coverage, %"]
    return [
        _table(["Method", "Data sets", *header, "CPU s"], pooled),
        *notes,
        "By feature, with exact binomial intervals for the coverage:" if by_feature else "",
        _table(["Method", "Law of x", *header], by_feature),
    ]


def _percentile_cells(error: Floats, width: Floats) -> list[str]:
    return [_bootstrap(values, digits=1) for values in (error, np.abs(error), width)]


def _describe_choices(records: list[Record]) -> str:
    choices = Counter(record["chosen"] for record in records).most_common()
    return (
        f'"auto" chose {", ".join(f"{name} in {count}" for name, count in choices)} of '
        f"{len(records)} fits, and warned in {_warned(records)}. Its smallest effective sample "
        f"size had a median of {np.median([record['min_ess'] for record in records]):.0f}."
    )


def _bootstrap(values: Floats, statistic: Callable[..., Any] = np.median, digits: int = 2) -> str:
    """A statistic and its interval, resampling the first axis, which runs over data sets."""
    text = f"{statistic(values):.{digits}f}"
    if len(values) < 2:
        return text
    resamples = np.random.default_rng(0).choice(values, size=(N_RESAMPLES, len(values)))
    low, high = np.quantile([statistic(sample) for sample in resamples], [0.025, 0.975])
    return f"{text} [{low:.{digits}f}, {high:.{digits}f}]"


def _exact_share(hits: Floats) -> str:
    result = binomtest(int(np.count_nonzero(hits)), len(hits))
    low, high = result.proportion_ci()
    return f"{100 * result.statistic:.0f} [{100 * low:.0f}, {100 * high:.0f}]"


def _count(store: Store, design: Design, method: Method) -> str:
    n_done = len(store.records(design, method))
    rest = {key: len(store.records(design, method, key)) for key in (NOT_APPLICABLE, FAILED)}
    rest["not run"] = len(store.seeds(design)) - n_done - sum(rest.values())
    remarks = ", ".join(f"{count} {status}" for status, count in rest.items() if count)
    return f"{n_done} ({remarks})" if remarks else str(n_done)


def _warned(records: list[Record]) -> str:
    return str(sum(any(w.startswith("ModelFitWarning") for w in r["warnings"]) for r in records))


def _seconds(records: list[Record]) -> str:
    return f"{np.median([record['cpu_seconds'] for record in records]):.1f}"


def _table(header: list[str], rows: Sequence[Iterable[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
