"""The command line: run the chosen cases, keep each result, and print the report."""

import argparse
import hashlib
import json
import os
import sys
import textwrap
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import sklearn_destor

from .figures import HEADINGS, Figure, Table, markdown
from .inputs import COLUMNS, Inputs, SkippedError
from .machine import describe_machine, with_warnings

Case = Callable[[Inputs], Iterator[Figure | Table]]
Result = dict[str, Any]

_RESUMING = """A case's result is kept in OUTPUT as soon as it ends. A later run reuses it if the
code, the data, the options and the machine are the same."""
_WARNING_WIDTH = 300


def main(
    name: str, purpose: str, cases: Mapping[str, Case], arguments: Sequence[str] | None = None
) -> int:
    """Returns 1 if a case raised an error. A missed target is a result, not an error."""
    parser = _parser(name, purpose, cases)
    options = parser.parse_args(arguments)
    if unknown := [case for case in options.cases if case not in cases]:
        parser.error(f"There is no case {unknown[0]!r}. Choose from {', '.join(cases)}.")
    if options.nhanes_csv and (objection := _objection(options.nhanes_csv)):
        parser.error(objection)
    inputs = Inputs(options.nhanes_csv, options.small, options.jobs, options.many_days)
    folder = options.output or Path("output", f"{name}-small" if inputs.small else name)
    folder.mkdir(parents=True, exist_ok=True)
    conditions = f"{describe_machine()}; n_jobs={inputs.n_jobs}."
    conditions += " **Small sizes: these figures mean nothing.**" * inputs.small
    stamp = _stamp(conditions, inputs.csv)

    results, absent, failed = {}, [], False
    for case in options.cases or cases:
        path = folder / f"{case}.json"
        try:
            if options.again or (result := _read(path, stamp)) is None:
                print(f"Running {case}", file=sys.stderr, flush=True)
                result = _measure(cases[case], inputs) | {"stamp": stamp}
                path.with_suffix(".partial").write_text(json.dumps(result, indent=1))
                path.with_suffix(".partial").replace(path)
            results[case] = result
        except SkippedError as reason:
            absent.append(f"- `{case}` was skipped, as {reason}.")
        except Exception as error:  # one failure should not cost the other cases
            traceback.print_exc()
            absent.append(f"- `{case}` **failed**: {error!r}")
            failed = True
    report = _report(conditions, results, absent)
    (folder / "report.md").write_text(report, encoding="utf-8")
    print(report, end="")
    return int(failed)


def _measure(case: Case, inputs: Inputs) -> Result:
    start = time.perf_counter()
    found, caught = with_warnings(lambda: list(case(inputs)))
    converged = not any(isinstance(warning, ConvergenceWarning) for warning in caught)
    notes = [textwrap.shorten(f"{type(w).__name__}: {w}", _WARNING_WIDTH) for w in caught]
    return {
        "rows": [item.row(converged) for item in found if isinstance(item, Figure)],
        "tables": [item.text() for item in found if isinstance(item, Table)],
        "warnings": list(dict.fromkeys(notes)),
        "seconds": time.perf_counter() - start,
    }


def _report(conditions: str, results: dict[str, Result], absent: list[str]) -> str:
    rows = [[f"`{case}`", *row] for case, result in results.items() for row in result["rows"]]
    times = ", ".join(f"{case} {result['seconds']:.0f}" for case, result in results.items())
    notes = [f"- `{case}`: {note}" for case in results for note in results[case]["warnings"]]
    parts = [conditions, markdown(["Case", *HEADINGS], rows), "\n".join(absent)]
    parts.append(times and f"Seconds for each case: {times}.")
    parts += [table for result in results.values() for table in result["tables"]]
    parts += ["## Warnings", "\n".join(notes)] if notes else []
    return "\n\n".join(filter(None, parts)) + "\n"


def _read(path: Path, stamp: str) -> Result | None:
    result = json.loads(path.read_text()) if path.exists() else None
    return result if result and result["stamp"] == stamp else None


def _stamp(conditions: str, csv: Path | None) -> str:
    """Changes with anything that a result depends on."""
    folders = Path(sklearn_destor.__file__).parent, Path(__file__).parents[1]
    files = [path for folder in folders for path in sorted(folder.rglob("*"))]
    digest = hashlib.sha256(conditions.encode() + (csv.read_bytes() if csv else b""))
    for path in files:
        if path.suffix in (".py", ".so", ".pyd"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _objection(csv: Path) -> str | None:
    try:
        header = pd.read_csv(csv, nrows=0).columns
    except (OSError, ValueError) as error:
        return f"Cannot read {csv} as a CSV: {error}"
    missing = [column for column in COLUMNS if column not in header]
    return f"{csv} lacks the columns {', '.join(missing)}." if missing else None


def _parser(name: str, purpose: str, cases: Mapping[str, Case]) -> argparse.ArgumentParser:
    listed = [f"  {key:<16}{str(case.__doc__).splitlines()[0]}" for key, case in cases.items()]
    parser = argparse.ArgumentParser(
        f"python -m examples.benchmarks.{name}",
        description=f"{purpose}\n\n{_RESUMING}",
        epilog="\n".join(["cases:", *listed]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="default: all")
    add(
        "--nhanes-csv",
        type=Path,
        default=os.environ.get("NHANES_CSV") or None,
        help="the file that docs/benchmarks.md describes (default: $NHANES_CSV)",
    )
    add(
        "--many-days",
        type=Path,
        default=os.environ.get("MANY_DAYS") or None,
        help="the folder that docs/study.md describes (default: $MANY_DAYS)",
    )
    add("--again", action="store_true", help="measure again, even if a result is kept")
    add("--small", action="store_true", help="small sizes, only to see that the cases run")
    add("--jobs", type=int, default=Inputs.n_jobs, help="each fit's n_jobs (default: %(default)s)")
    add("--output", type=Path, help=f"default: output/{name}, or output/{name}-small")
    return parser
