"""Each case's figures, set against what it must reach and what it aims for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..study.methods import Record

# Short of these, an estimate of the ESS is too rough to divide by.
_TRUSTED_ESS, _TRUSTED_RHAT = 50, 1.1


@dataclass(frozen=True)
class Figure:
    """`must` and `aim` are ceilings, unless `higher_is_better`.

    A figure that is only a lower bound can meet a floor, but cannot miss it.
    """

    name: str
    value: float
    unit: str = "×"
    must: float | None = None
    aim: float | None = None
    detail: str = ""
    higher_is_better: bool = False
    is_lower_bound: bool = False
    converged: bool = True

    def verdict(self, limit: float) -> str:
        if not self.converged:
            return "missed (not converged)"
        if self.value >= limit if self.higher_is_better else self.value <= limit:
            return "met"
        return "not shown" if self.is_lower_bound else "missed"


def figures(record: Record) -> list[Figure]:
    kind = "minerals" if record["case"].startswith("minerals") else record["case"]
    return list(_FIGURES[kind](record)) if kind in _FIGURES else []


def fitted_exponent(sizes: list[int], seconds: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(seconds), 1)[0])


def _paper(record: Record) -> Iterator[Figure]:
    fits = record["fits"]
    seconds = [fit["seconds"] for fit in fits]
    detail = f"{min(seconds):.2f} to {max(seconds):.2f} s over {len(fits)} data sets"
    yield Figure("Paper's simulation: median fit", record["seconds"], " s", detail=detail)
    failures = sum(not fit["converged"] for fit in fits)
    yield Figure("Paper's simulation: fits that did not converge", failures, "", must=0)


def _long_chain(record: Record) -> Iterator[Figure]:
    name = f"One chain of {record['n_warmup'] + record['n_iter']:,} iterations, warm-up included"
    yield Figure(name, record["seconds"], " s", detail=f"worst ESS {record['min_ess']:.0f}")


def _auto(record: Record) -> Iterator[Figure]:
    ratio, detail = _ratio(record["seconds"], record["baseline"]["fits"][0]["seconds"])
    detail += f"; chose {record['error_model']}"
    yield Figure('"auto" ÷ one fit to the same data', ratio, detail=detail)


def _queries(record: Record) -> Iterator[Figure]:
    ratio, detail = _ratio(record["grid_seconds"], record["baseline"]["seconds"])
    name = f"`score_samples` at {record['n_points']:,} points"
    yield Figure(f"{name} ÷ first case", ratio, must=1, aim=0.2, detail=detail)
    detail = f"{record['megabytes_before']:.0f} MB before the call"
    yield Figure(f"{name}: peak memory", record["peak_megabytes"], " MB", detail=detail)
    ratio, detail = _ratio(record["score_seconds"], record["baseline"]["seconds"])
    name = f"`score` on {record['n_subjects']:,} subjects ÷ first case"
    yield Figure(name, ratio, must=0.25, aim=0.1, detail=detail)


def _xdgmm(record: Record) -> Iterator[Figure]:
    ours = record["baseline"]
    ratio, detail = _ratio(record["seconds"], ours["seconds"])
    converged = all(fit["converged"] for fit in ours["fits"])
    name = "XDGMM's one fit ÷ first case"
    yield Figure(name, ratio, "×", 3, 10, detail, higher_is_better=True, converged=converged)


def _nuts(record: Record) -> Iterator[Figure]:
    ours = record["baseline"]["fits"][0]
    rate, name = ours["min_ess"] / ours["seconds"], "Worst ESS per second, ours ÷ NUTS's"
    floor = {"must": 100, "higher_is_better": True, "converged": ours["converged"]}
    if "min_ess" not in record:
        name, ratio = "Time to converge, NUTS's ÷ ours", record["seconds"] / ours["seconds"]
        detail = f"NUTS had hardly any draws after {record['seconds']:.0f} s"
        yield Figure(name, ratio, detail=detail, is_lower_bound=True, **floor)
        return
    ess, rhat = record["min_ess"], record["max_rhat"]
    detail = (
        f"ours: ESS {ours['min_ess']:.0f} in {ours['seconds']:.2f} s; "
        f"NUTS: ESS {ess:.0f} in {record['seconds']:.0f} s, R-hat {rhat:.3f}, "
    )
    if ess < _TRUSTED_ESS or rhat > _TRUSTED_RHAT:
        detail += (
            f"far from converged. The bound credits it with an ESS of {max(ess, _TRUSTED_ESS):.0f} "
            "and leaves out its warm-up"
        )
        bound = rate * record["sampling_seconds"] / max(ess, _TRUSTED_ESS)
        yield Figure(name, bound, detail=detail, is_lower_bound=True, **floor)
        return
    detail += "converged" if record["converged"] else "not yet converged"
    yield Figure(name, rate * record["seconds"] / ess, detail=detail, **floor)
    detail = "what a much longer run of NUTS would approach"
    ratio = rate * record["sampling_seconds"] / ess
    yield Figure("The same, without NUTS's warm-up", ratio, detail=detail)


def _kernels(record: Record) -> Iterator[Figure]:
    ratio, detail = _ratio(record["scalar"]["seconds"], record["vector"]["seconds"])
    detail += f"; {_schedule(record['vector'])}"
    yield Figure("Scalar kernels ÷ vector", ratio, "×", 2.5, 4, detail, higher_is_better=True)


def _threads(record: Record) -> Iterator[Figure]:
    ratio, detail = _ratio(record["one"]["seconds"], record["two"]["seconds"])
    detail += f"; {_schedule(record['two'])}"
    yield Figure("One thread ÷ two", ratio, "×", 1.7, 1.9, detail, higher_is_better=True)


def _subjects(record: Record) -> Iterator[Figure]:
    small, large = record["fits"]
    ratio, detail = _ratio(large["seconds"], small["seconds"])
    name, other = (f"n = {fit['n_subjects']:,}" for fit in (large, small))
    yield Figure(f"{name} ÷ {other}", ratio, must=12, detail=f"{detail}; {_schedule(large)}")
    detail = f"{small['peak_megabytes']:.0f} MB at {other}"
    yield Figure(f"{name}: peak memory", large["peak_megabytes"], " MB", 1000, detail=detail)
    growth = (large["model_bytes"] - small["model_bytes"]) / (
        large["n_subjects"] - small["n_subjects"]
    )
    detail = f"{large['model_bytes']:,} bytes pickled; one stored x would add 24 per subject"
    yield Figure("Growth of the fitted model per subject", growth, " bytes", detail=detail)


def _million(record: Record) -> Iterator[Figure]:
    detail = (
        f"{record['seconds']:.0f} s for {_schedule(record)}; making the data beforehand took "
        f"{record['data_seconds']:.0f} s and {record['data_megabytes']:.0f} MB"
    )
    name = f"n = {record['n_subjects']:,}: peak memory"
    yield Figure(name, record["peak_megabytes"], " MB", aim=4000, detail=detail)


def _features(record: Record) -> Iterator[Figure]:
    sizes, seconds = ([fit[key] for fit in record["fits"]] for key in ("n_features", "seconds"))
    detail = ", ".join(f"d = {d}: {time:.2f} s" for d, time in zip(sizes, seconds, strict=True))
    detail += f"; {_schedule(record['fits'][0])}"
    yield Figure("Exponent of d", fitted_exponent(sizes, seconds), "", aim=1.49, detail=detail)


def _minerals(record: Record) -> Iterator[Figure]:
    ratio, detail = _ratio(record["seconds"], record["baseline"]["seconds"])
    name = f"Three minerals, {record['error_model']} ÷ first case"
    yield Figure(name, ratio, "×", 8, 4, detail, converged=record["converged"])


def _nutrients(record: Record) -> Iterator[Figure]:
    ratio, detail = _ratio(record["seconds"], record["baseline"]["seconds"])
    name = "Ten nutrients ÷ three minerals, multiplicative"
    converged = record["converged"] and record["baseline"]["converged"]
    yield Figure(name, ratio, "×", 6, 3.5, detail, converged=converged)


def _ratio(seconds: float, baseline: float) -> tuple[float, str]:
    return seconds / baseline, f"{seconds:.2f} s ÷ {baseline:.2f} s"


def _schedule(fit: Record) -> str:
    return f"{fit['n_chains']} chains of {fit['n_warmup']} + {fit['n_iter']} iterations"


_FIGURES: dict[str, Callable[[Record], Iterator[Figure]]] = {
    "paper": _paper,
    "long-chain": _long_chain,
    "auto": _auto,
    "queries": _queries,
    "xdgmm": _xdgmm,
    "nuts": _nuts,
    "kernels": _kernels,
    "threads": _threads,
    "subjects": _subjects,
    "million": _million,
    "features": _features,
    "minerals": _minerals,
    "nutrients": _nutrients,
}
