"""Run the chosen cases in order, and keep one JSON file for each."""

import json
import time
import traceback
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from ..study.methods import Record
from . import nhanes, peers, simulated
from .fits import SkippedError
from .machine import describe_machine
from .settings import Settings


@dataclass(frozen=True)
class Case:
    """`baseline` names the case that this one is a ratio to, and that therefore runs with it."""

    measure: Callable[[Settings], Iterator[Record]]
    group: str | None
    baseline: str | None = None


CASES = {
    "paper": Case(simulated.paper, "simulated"),
    "long-chain": Case(simulated.long_chain, "simulated"),
    "auto": Case(simulated.auto, "simulated", "paper"),
    "queries": Case(simulated.queries, "simulated", "paper"),
    "xdgmm": Case(peers.xdgmm, "simulated", "paper"),
    "nuts": Case(peers.nuts, "simulated", "paper"),
    "kernels": Case(simulated.kernels, "simulated"),
    "threads": Case(simulated.threads, "simulated"),
    "subjects": Case(simulated.subjects, "simulated"),
    "features": Case(simulated.features, "simulated"),
    **{
        f"minerals-{name}": Case(partial(nhanes.minerals, error_model=name), "nhanes", "paper")
        for name in nhanes.ERROR_MODELS
    },
    "nutrients": Case(nhanes.nutrients, "nhanes", "minerals-multiplicative"),
    "seeds": Case(nhanes.seeds, "nhanes"),
    "million": Case(simulated.million, None),
}
GROUPS = ("simulated", "nhanes")


def run(wanted: Collection[str], settings: Settings, folder: Path) -> int:
    """Measure the cases whose name or group is wanted. Returns how many failed."""
    names = {name for name, case in CASES.items() if {name, case.group} & set(wanted)}
    if settings.nhanes_csv is None:
        lacking = [name for name in CASES if name in names and CASES[name].group == "nhanes"]
        for name in lacking:
            print(f"{name}: skipped, as it needs --nhanes-csv or NHANES_CSV")
        names -= set(lacking)
    for name, case in reversed(CASES.items()):
        if name in names and case.baseline:
            names.add(case.baseline)

    folder.mkdir(parents=True, exist_ok=True)
    context = {
        "run": f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
        "machine": describe_machine(),
        "smoke": settings.smoke,
    }
    done: dict[str | None, Record] = {}
    n_failed = 0
    for name in filter(names.__contains__, CASES):
        case, start = CASES[name], time.perf_counter()
        print(f"{name}: ", end="", flush=True)
        try:
            if case.baseline and case.baseline not in done:
                raise SkippedError(f"its baseline, {case.baseline}, failed")
            for record in case.measure(settings):
                # Each file holds its own baseline, so that no ratio ever spans two runs.
                extra = {"case": name, "baseline": done.get(case.baseline)}
                _write(folder / _file_name(name, settings), record | context | extra)
            done[name] = record
            print(f"done in {time.perf_counter() - start:.0f} s", flush=True)
        except SkippedError as reason:
            print(f"skipped, as {reason}", flush=True)
        except Exception:  # one failure should not cost the other cases
            print("failed", flush=True)
            traceback.print_exc()
            n_failed += 1
    return n_failed


def read_results(folder: Path) -> list[Record]:
    records = [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]
    return sorted(records, key=lambda record: list(CASES).index(record["case"]))


def _file_name(name: str, settings: Settings) -> str:
    if name == "seeds":
        return f"seeds-{settings.seeds_error_model}-{settings.seeds_target_ess:g}.json"
    return f"{name}.json"


def _write(path: Path, record: Record) -> None:
    unfinished = path.with_suffix(".partial")
    unfinished.write_text(json.dumps(record, indent=1))
    unfinished.replace(path)
