"""The text of `DensityDeconvolver.summary`."""

import numpy as np

from ..._checks.model.message import describe_misfit
from ..._mcmc.convergence import PERCENTILES
from ..._typing import Floats, Integers
from ..estimate import Estimate
from ..labels import describe_group, percentile_name
from .scope import Scope

_MOST_BLOCKS = 5  # features; more get one line each, with fewer figures
_BRIEF = ["mean", "5th percentile", "50th percentile", "95th percentile"]
_BRIEF_DRAWS = 200  # for their correlations, which would take many seconds under every draw
_MOST_PAIRS = 10  # correlations: all those of five features


class Summary(str):
    """A string that also reads well at the prompt."""

    __repr__ = str.__str__


def summarise(scope: Scope, level: float) -> Summary:
    posterior, diagnostics, check = scope.posterior, scope.fit.diagnostics, scope.fit.model_check
    subject = "rows as given; NOTHING was deconvolved" if posterior.exact_rows else "true values"
    lines = [f"Distribution of the {subject} (error model: {posterior.error_model})"]
    if scope.conditions:
        lines.append(f"Subgroup of {scope.n_subjects} subjects ({describe_group(scope.group)})")
    lines.append(f"Posterior means, with {100 * level:g}% credible intervals")
    if np.isfinite(posterior.degrees_of_freedom):
        lines[-1] += f" (design-based, {posterior.degrees_of_freedom:g} degrees of freedom)"
    for key, shares in posterior.reference_days.items():
        levels = {name: share for name, share in shares.items() if share > 0}
        words = [f"{name}{f' ({share:.0%})' * (share < 1)}" for name, share in levels.items()]
        lines.append(f"Reference days: {key} = {', '.join(words)}")
    columns = range(len(scope.labels))
    if len(columns) > _MOST_BLOCKS:
        correlation = posterior.thinned(_BRIEF_DRAWS).moments()[2]
        lines += ["", *_brief({_title(scope, at): _figures(scope, at, level) for at in columns})]
    else:
        _, sds, correlation = posterior.moments()
        for at in columns:
            sd = sds[:, at] if at < posterior.n_features else None
            lines += ["", _title(scope, at), *_aligned(_figures(scope, at, level, sd))]
    lines += _correlations(scope, correlation, level)
    verdict = "converged" if diagnostics.converged else "NOT converged"
    lines += [
        "",
        f"Convergence: {verdict} (smallest ESS {diagnostics.min_ess:.0f}, "
        f"largest R-hat {diagnostics.max_rhat:.3f})",
    ]
    if check is None:
        lines.append("Model check: none, since the rows were taken as exact")
    elif check.passed:
        lines.append("Model check: passed (moments, rank correlations and tails match the data)")
    else:
        lines.append(f"Model check: FAILED ({describe_misfit(check)})")
    return Summary("\n".join(lines))


def _title(scope: Scope, at: int) -> str:
    posterior, label = scope.posterior, scope.labels[at]
    model = posterior.feature_error_models[at] if at < posterior.n_features else "derived"
    return label if model == posterior.error_model else f"{label} ({model})"


def _figures(scope: Scope, at: int, level: float, sd: Floats | None = None) -> dict[str, str]:
    """A feature's or a derived quantity's mean and percentiles, and its SD if that is given."""
    chosen, names = np.array([at]), ["mean", *map(percentile_name, PERCENTILES)]
    draws, bounds = scope.figures(chosen, level, True, PERCENTILES / 100, np.zeros((0, 1)))
    draws, possible = draws[..., 0], np.tile(bounds, (len(names), 1))
    if sd is not None:
        names.insert(1, "SD")
        draws, possible = np.insert(draws, 1, sd, 1), np.insert(possible, 1, [0, np.inf], 0)
    return _cells(names, scope.summarised(draws, level, possible.T, scope.fewest_measured(chosen)))


def _correlations(scope: Scope, draws: Floats, level: float) -> list[str]:
    labels, title = scope.labels, "Pearson correlations"
    pairs: Integers = np.transpose(np.triu_indices(draws.shape[1], 1))
    if not len(pairs):
        return []
    if len(pairs) > _MOST_PAIRS:
        title += f": the {_MOST_PAIRS} strongest of {len(pairs)}"
        pairs = pairs[np.argsort(-np.abs(draws.mean(axis=0)[*pairs.T]))[:_MOST_PAIRS]]
    counts = np.array([scope.fewest_measured(pair) for pair in pairs])
    found = scope.summarised(draws[:, *pairs.T], level, (-1, 1), counts)
    return ["", title, *_aligned(_cells([f"{labels[i]}, {labels[j]}" for i, j in pairs], found))]


def _cells(names: list[str], estimate: Estimate) -> dict[str, str]:
    """Each figure with its interval, to about two digits of the typical posterior SD."""
    error = np.nan_to_num(np.median(estimate.standard_error)) or 1e-3
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    texts = np.char.mod(f"%.{decimals}f", [estimate.value, estimate.lower, estimate.upper])
    texts = np.char.rjust(texts, np.char.str_len(texts).max()).reshape(3, -1)
    return {
        name: f"{value}  [{lower}, {upper}]"
        for name, value, lower, upper in zip(names, *texts, strict=True)
    }


def _aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows))
    return [f"  {name:<{width}}  {cell}" for name, cell in rows.items()]


def _brief(blocks: dict[str, dict[str, str]]) -> list[str]:
    """A table with a line for each feature."""
    table = [["", *_BRIEF]]
    for title, rows in blocks.items():
        table.append([title, *(" ".join(rows[n].split()).replace("[ ", "[") for n in _BRIEF)])
    widths = np.char.str_len(table).max(axis=0)
    return ["  ".join(row).rstrip() for row in np.char.ljust(table, widths)]
