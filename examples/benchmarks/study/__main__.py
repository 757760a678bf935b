"""Run the missing parts of the study, then write its tables and figures.

Each result is saved as it is made, so the same command resumes an interrupted run. A result is
made again when its method's settings have changed. After a change to the library's code, delete
the folders of the methods concerned under OUTPUT/results.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .designs import DESIGNS, FIRST_DEVELOPMENT_SEED, PARTS
from .figures import draw_figure
from .methods import methods_for
from .report import make_report
from .runner import run
from .store import FAILED, Store

STEPS = ("run", "report", "figures")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    store = Store(options.output, options.first_seed, options.n_datasets)
    designs = [design for design in DESIGNS if {design.part, design.name} & set(options.parts)]
    if options.first_seed < 1 or (options.n_datasets is not None and options.n_datasets < 1):
        parser.error("--first-seed and --n-datasets must be at least 1.")
    if any(FIRST_DEVELOPMENT_SEED in store.seeds(design)[1:] for design in designs):
        parser.error(
            f"Seeds from {FIRST_DEVELOPMENT_SEED} are for development; do not mix them in."
        )

    store.folder.mkdir(parents=True, exist_ok=True)
    n_failed = 0
    if "run" in options.steps:
        statuses = run(store, designs, options.methods, options.jobs)
        n_failed = statuses[FAILED]
        print(f"{statuses.total()} new result(s), of which {n_failed} failed.")
    if "report" in options.steps:
        report = store.folder / "report.md"
        report.write_text(make_report(store, designs), encoding="utf-8")
        print(f"Wrote {report}")
    if "figures" in options.steps:
        for design in designs:
            if design.part == "table1" and (figure := draw_figure(store, design)):
                print(f"Wrote {figure}")
    return 1 if n_failed else 0


def _parser() -> argparse.ArgumentParser:
    methods = [method for design in DESIGNS for method in methods_for(design)]
    groups = sorted({group for method in methods for group in method.groups})
    parser = argparse.ArgumentParser("python -m examples.benchmarks.study", description=__doc__)
    for option, default, choices in [
        ("steps", STEPS, STEPS),
        ("parts", PARTS, (*PARTS, *(design.name for design in DESIGNS))),
        ("methods", groups, (*groups, *dict.fromkeys(method.name for method in methods))),
    ]:
        parser.add_argument(
            f"--{option}",
            nargs="+",
            default=default,
            choices=choices,
            metavar="NAME",
            help="any of %(choices)s (default: all)",
        )
    parser.add_argument(
        "--n-datasets", type=int, help="per design (default: 100, 30 and 50 in the three parts)"
    )
    parser.add_argument(
        "--first-seed",
        type=int,
        default=1,
        help=f"default: 1; tune only on seeds from {FIRST_DEVELOPMENT_SEED} up",
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes; -1 for all cores")
    parser.add_argument(
        "--output", type=Path, default=Path("output/study"), help="default: %(default)s"
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
