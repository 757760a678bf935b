"""Usual magnesium intake of US adults by sex: weighted, adjusted, and with BRR standard errors.

    python examples/survey_table.py nhanes_2017_2018.csv

The file has a row per person and recall, with the columns named below.
"""

import argparse
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline, make_pipeline

from sklearn_destor import DensityDeconvolver
from sklearn_destor.model_selection import make_replicate_weights, replicate_estimate
from sklearn_destor.preprocessing import NuisanceAdjuster

MODELLED = ["subject", "replicate", "weekend", "weight_day1", "magnesium_mg"]
COLUMNS = [*MODELLED, "recall_status", "age", "sex", "stratum", "psu"]
GROUPS = {"men": (1, 350), "women": (2, 265)}  # code for sex; average requirement from 31, in mg
PERCENTILES = np.array([5, 25, 50, 75, 95])


def usual_intake(survey: pd.DataFrame, sex: int, requirement: float) -> list[str]:
    recalls = survey[survey["recall_status"] == 1]
    # Everyone else stays in with a weight of 0, so that the design keeps all its PSUs.
    in_group = (recalls["age"] >= 19) & (recalls["sex"] == sex)
    X = recalls[MODELLED].assign(weight_day1=recalls["weight_day1"].where(in_group, 0))
    brr = make_replicate_weights(X["weight_day1"], strata=recalls["stratum"], psus=recalls["psu"])

    roles = {"subject_column": "subject", "weight_column": "weight_day1"}
    chains = {"n_chains": 2, "max_iter": 1000, "target_ess": None, "random_state": 0}
    pipeline = make_pipeline(
        NuisanceAdjuster({"replicate": 1, "weekend": {0: 4 / 7, 1: 3 / 7}}, **roles),
        DensityDeconvolver("multiplicative", **roles, **chains),
    )

    def figures(fitted: Pipeline) -> np.ndarray:
        percentiles = fitted[-1].quantile(PERCENTILES / 100).value
        return np.append(percentiles, 100 * fitted[-1].cdf([[requirement]]).value)

    result = replicate_estimate(pipeline, X, figures, replicate_weights=brr, n_jobs=-1)
    return [f"{v:.1f} ({e:.1f})" for v, e in zip(result.value, result.standard_error, strict=True)]


def read_survey(path: Path) -> pd.DataFrame:
    """Read the file in any of the dialects that spreadsheets save."""
    raw = path.read_bytes()
    # Only numbers are used, so accented text in another encoding does no harm.
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    if "\0" in text:
        raise SystemExit(f"{path} is a workbook or has an unknown encoding. Save it as UTF-8 CSV.")
    separator = max(",;\t", key=text.partition("\n")[0].count)
    layout = {"sep": separator, "usecols": lambda name: name in COLUMNS, "low_memory": False}
    cells = pd.read_csv(io.StringIO(text), dtype=str, **layout)
    if absent := [name for name in COLUMNS if name not in cells]:
        raise SystemExit(f"The first line of {path} must name the columns, but lacks {absent}.")
    has_commas = separator != "," and re.search(r"\d,\d", cells.to_csv(sep=";"))
    survey = pd.read_csv(io.StringIO(text), decimal="," if has_commas else ".", **layout)
    if unread := list(survey.select_dtypes(exclude="number")):
        raise SystemExit(
            f"Columns {unread} are not plain numbers. Remove any text and thousands separators; "
            "decimal commas need semicolons or tabs between the columns."
        )
    return survey


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Tabulate usual magnesium intake by sex.")
    parser.add_argument("csv", type=Path, help=f"a file with the columns {', '.join(COLUMNS)}")
    path = parser.parse_args().csv
    if not path.is_file():
        parser.error(f"there is no file {path}")
    survey = read_survey(path)
    table = {name: usual_intake(survey, *group) for name, group in GROUPS.items()}
    rows = [*(f"{p}th percentile, mg" for p in PERCENTILES), "below requirement, %"]
    print("Usual magnesium intake of adults (standard error)")
    print(pd.DataFrame(table, index=rows))
