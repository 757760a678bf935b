"""The results as Markdown."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ..study.designs import Floats
from ..study.methods import Record
from ..study.report import _table
from .runner import CASES
from .targets import Figure, figures


def make_report(records: list[Record]) -> str:
    parts = ["# Speed"]
    if any(record["smoke"] for record in records):
        parts.append("**Made with `--smoke`: the figures mean nothing.**")
    parts += [
        "Times are wall times with `n_jobs=2`, warm-up included. Both sides of each ratio come "
        "from one run. The first case is the median fit to the paper's simulation.",
        _table(
            ["Case", "Measured", "Must reach", "Aim for", "Detail"],
            [_row(figure) for record in records for figure in figures(record)],
        ),
    ]
    if missing := [name for name in CASES if all(record["case"] != name for record in records)]:
        parts.append(f"Not measured: {', '.join(missing)}.")
    parts += _fits(records)
    for record in records:
        if record["case"] == "nuts":
            parts += _nuts(record)
        elif record["case"] == "seeds" and len(record["fits"]) > 1:
            parts += _seeds(record)
    runs: dict[tuple[str, str], list[str]] = {}
    for record in records:
        runs.setdefault((record["run"], record["machine"]), []).append(record["case"])
    rows = [[*run, ", ".join(names)] for run, names in sorted(runs.items())]
    parts += ["## Hardware", _table(["Run", "Machine", "Cases"], rows)]
    return "\n\n".join(filter(None, parts)) + "\n"


def spread_and_error(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The SD over seeds and the root mean square error, from (seeds, quantities) arrays."""
    return np.std(values, axis=0, ddof=1), np.sqrt(np.mean(np.square(errors), axis=0))


def expected_range(n_seeds: int, level: float = 0.95) -> Floats:
    """Of the ratio of those two, if the reported errors are right."""
    return np.sqrt(np.divide(stats.chi2.interval(level, n_seeds - 1), n_seeds - 1))


def _row(figure: Figure) -> list[str]:
    sign = "≥" if figure.higher_is_better else "≤"
    limits = [
        "" if limit is None else f"{sign} {limit:g}{figure.unit}: {figure.verdict(limit)}"
        for limit in (figure.must, figure.aim)
    ]
    value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
    measured = f"{'at least ' * figure.is_lower_bound}{value}{figure.unit}"
    return [figure.name, measured, *limits, figure.detail]


def _fits(records: list[Record]) -> Iterator[str]:
    fits: dict[str, Record] = {}
    for record in records:
        if record["case"] == "paper":
            fits |= {f"paper, data set {i}": fit for i, fit in enumerate(record["fits"], 1)}
        elif record["case"].startswith(("auto", "minerals", "nutrients")):
            fits[record["case"]] = record
    if not fits:
        return
    yield "## Convergence and model checks"
    yield (
        "Iterations are per chain, after warm-up. A gap is the fitted value less the model-free "
        "one, for the feature or pair where it is largest."
    )
    header = ["Fit", "Seconds", "Converged", "Worst ESS", "Worst R-hat", "Iterations", "Slowest"]
    header += ["Gap in mean", "Gap in SD", "Gap in correlation", "Warnings"]
    rows = [
        [
            name,
            f"{fit['seconds']:.1f}",
            "yes" if fit["converged"] else "no",
            f"{fit['min_ess']:.0f}",
            f"{fit['max_rhat']:.3f}",
            f"{fit['n_iter']:,}",
            fit["slowest"],
            f"{fit['gaps']['mean']:+.1%}",
            f"{fit['gaps']['SD']:+.1%}",
            f"{fit['gaps']['correlation']:+.3f}",
            ", ".join(sorted({text.partition(":")[0] for text in fit["warnings"]})) or "none",
        ]
        for name, fit in fits.items()
    ]
    yield _table(header, rows)


def _nuts(record: Record) -> Iterator[str]:
    yield "## NumPyro's NUTS"
    check = record["chains"][0]
    yield (
        f"One chain per core, in float64, with {record['n_warmup']} warm-up iterations. It has the "
        "same priors, coordinates and data, but evaluates the mixtures and splines exactly where "
        "the kernels interpolate. Over dispersed points the log posterior varies by "
        f"{check['density_range']:.0f}, and the difference between the two by "
        f"{check['density_gap']:.2g}."
    )
    header = ["Untimed set-up (s)", "Warm-up (s)", "Draws", "Divergent", "Gradients", "ms each"]
    rows = [
        [
            f"{chain['setup_seconds']:.0f}",
            f"{chain['warmup_seconds']:.0f}" if chain["warmup_seconds"] else "unfinished",
            f"{chain['n_draws']:,}",
            f"{chain['n_divergent']}",
            f"{chain['n_gradients']:,}",
            f"{1000 * chain['seconds'] / chain['n_gradients']:.2f}",
        ]
        for chain in record["chains"]
    ]
    yield _table(header, rows)
    if "mean" in record:
        ours = record["baseline"]["fits"][0]
        gaps = np.subtract(record["mean"], ours["mean"]) / np.hypot(record["mcse"], ours["mcse"])
        yield (
            f"The two samplers' {len(gaps)} posterior means differ by at most "
            f"{np.abs(gaps).max():.1f} Monte Carlo errors."
        )


def _seeds(record: Record) -> Iterator[str]:
    fits, names = record["fits"], record["fits"][0]["percentile_names"]
    values = np.array([fit["percentiles"] for fit in fits])
    spread, error = spread_and_error(values, np.array([fit["mcse"][: len(names)] for fit in fits]))
    ratios = spread / error
    low, high = expected_range(len(fits))
    lowest, highest = expected_range(len(fits), 1 - 0.05 / len(names))
    seconds = [fit["seconds"] for fit in fits]
    yield (
        f"## Monte Carlo errors: three minerals, {record['error_model']}, "
        f"target ESS {record['target_ess']:g}"
    )
    yield (
        f"Of {len(fits)} seeds, {sum(fit['converged'] for fit in fits)} converged; fits took "
        f"{min(seconds):.0f} to {max(seconds):.0f} s (median {np.median(seconds):.0f}). If the "
        f"reported errors are right, a ratio lies between {low:.2f} and {high:.2f} with "
        f"probability 95% (chi-square, {len(fits) - 1} degrees of freedom), and all {len(names)} "
        f"lie between {lowest:.2f} and {highest:.2f} with at least that probability. "
        f"{np.sum((ratios < low) | (ratios > high))} lie outside the first range and "
        f"{np.sum((ratios < lowest) | (ratios > highest))} outside the second. Their root mean "
        f"square is {np.sqrt(np.mean(ratios**2)):.2f}."
    )
    rows = [
        [name, f"{mean:.5g}", f"{sd:.2g}", f"{reported:.2g}", f"{sd / reported:.2f}"]
        for name, mean, sd, reported in zip(names, values.mean(axis=0), spread, error, strict=True)
    ]
    yield _table(["Quantity", "Mean", "SD over seeds", "Reported error", "Ratio"], rows)
