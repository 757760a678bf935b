"""Usual intakes of adults by sex and age, with design-based standard errors, from one fit.

python examples/survey_table.py FOLDER         # DEMO_J.XPT, DR1TOT_J.XPT and DR2TOT_J.XPT
python examples/survey_table.py recalls.csv    # its columns are listed in docs/surveys.md

Pregnant women are left out, since their requirements differ.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from recall_csv import PREGNANT, read_recall_csv

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import read_nhanes

ROLES = ["subject", "day", "weekend", "age", "sex", "weight", "stratum", "psu"]
FEATURES = [
    *["energy_kcal", "protein_g", "fiber_g", "calcium_mg", "iron_mg", "magnesium_mg"],
    *["potassium_mg", "sodium_mg", "zinc_mg", "vitamin_c_mg"],
    *["alcohol_g", "fruit_cup", "vegetables_cup", "legumes_cup", "whole_grain_oz"],
]
GROUPS = {"sex": None, "age": [(19, 30), (31, 50), (51, None)]}
# Estimated Average Requirements (EARs), outside pregnancy. A group takes its first match.
REQUIREMENTS = {
    "magnesium_mg": [
        ({"sex": "female", "age": (19, 30)}, 255),
        ({"sex": "female"}, 265),
        ({"sex": "male", "age": (19, 30)}, 330),
        ({"sex": "male"}, 350),
    ],
    "zinc_mg": [({"sex": "female"}, 6.8), ({"sex": "male"}, 9.4)],
}


def usual_intakes(recalls: pd.DataFrame) -> pd.DataFrame:
    model = DensityDeconvolver(
        "auto",
        subject_column="subject",
        weight_column="weight",
        strata_column="stratum",
        psu_column="psu",
        covariate_columns=["age", "sex"],
        nuisance_columns={"day": 1, "weekend": {0: 4 / 7, 1: 3 / 7}},
        n_jobs=-1,
        random_state=0,
    ).fit(recalls)
    below = {feature: rules for feature, rules in REQUIREMENTS.items() if feature in recalls}
    return model.table(by=GROUPS, below=below)


def read_recalls(path: Path, asked: list[str] | None) -> pd.DataFrame:
    """The roles, and the features that were asked for or else the usual ones that are there."""
    wanted = list(dict.fromkeys(asked or FEATURES))
    recalls = read_nhanes(path) if path.is_dir() else read_recall_csv(path, ROLES, wanted)
    features = [name for name in wanted if name in recalls]
    if not features or (asked and features != wanted):
        absent = ", ".join(name for name in wanted if name not in features)
        raise ValueError(f"{path} lacks {absent}. Name its columns of intake with --features.")
    return _without_pregnant(recalls)[ROLES + features]


def _without_pregnant(recalls: pd.DataFrame) -> pd.DataFrame:
    if PREGNANT not in recalls:
        note = f"There is no column {PREGNANT}, so nobody is taken to be pregnant."
        print(note, file=sys.stderr)
        return recalls
    is_pregnant = recalls[PREGNANT].isin([True])
    if count := recalls["subject"][is_pregnant].nunique():
        print(f"Left out {count} pregnant women, whose requirements differ.", file=sys.stderr)
    return recalls[~recalls["subject"].isin(recalls["subject"][is_pregnant])]


def as_text(table: pd.DataFrame) -> str:
    """A block for each feature, with a row for each group."""
    is_share = table["threshold"].notna()
    figures = table[["value", "standard_error"]].mul(is_share.map({True: 100, False: 1}), axis=0)
    headings = table["statistic"].str.removesuffix(" percentile").mask(is_share, "% below EAR")
    table = table.assign(cell=[f"{_round(v, 4)} ({_round(e, 2)})" for v, e in figures.to_numpy()])
    blocks = ["Usual intakes of adults who are not known to be pregnant (standard errors)"]
    for feature, rows in table.assign(heading=headings).groupby("feature", sort=False):
        block = rows.pivot(index=["sex", "age", "n_subjects"], columns="heading", values="cell")
        blocks.append(block[rows["heading"].unique()].rename_axis(columns=feature).to_string())
    return "\n\n".join(blocks)


def _round(number: float, digits: int) -> str:
    return f"{round(float(f'{number:.{digits}g}'), 4):g}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Tabulate usual intakes by sex and age.")
    parser.add_argument("recalls", type=Path, help="a folder of NHANES transport files, or a CSV")
    parser.add_argument("--features", nargs="+", metavar="COLUMN", help="the columns of intake")
    parser.add_argument("--output", type=Path, metavar="CSV", help="also save the tidy table")
    arguments = parser.parse_args()
    try:
        table = usual_intakes(read_recalls(arguments.recalls, arguments.features))
        print(as_text(table))
        if arguments.output:
            table.to_csv(arguments.output, index=False)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
