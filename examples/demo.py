"""Usual intakes of US adults by sex and age, from one or two days of dietary recalls.

Prints percentiles of usual intake beside those of the first day's recalls, and saves their curves
against age to output/demo.png. The recalls are unweighted, so the figures describe the sample.
"""

from pathlib import Path

import matplotlib

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import load_nhanes
from sklearn_destor.plotting import PercentileDisplay

NUTRIENTS = ["protein_g", "fiber_g"]
GROUPS = [(sex, ages) for sex in ("female", "male") for ages in ((19, 50), (51, 80))]
TAILS = [0.05, 0.95]
PICTURE = Path("output/demo.png")

recalls = load_nhanes().frame[["subject", "day", "age", "sex", *NUTRIENTS]]
print(f"Fitting {len(recalls):,} recalls of {recalls['subject'].nunique():,} adults.", flush=True)
model = DensityDeconvolver(
    "auto",
    subject_column="subject",
    covariate_columns=["age", "sex"],
    nuisance_columns={"day": 1},
    n_jobs=-1,
    random_state=0,
    verbose=1,
).fit(recalls)

print(f"\nEngine: {model.inference_}")
print(f"Converged: {'yes' if model.diagnostics_.converged else 'no'}")
print(f"Model check: {'passed' if model.model_check_.passed else 'failed'}")

first_day = recalls.query("day == 1")
for nutrient, shape, error_model in zip(
    NUTRIENTS, model.feature_shapes_, model.feature_error_models_, strict=True
):
    print(f"\n{nutrient}, with the {shape} shape and {error_model} errors")
    print(f"{'':<18}{'percentile':>10}{'one day':>9}{'usual':>8}   95% interval")
    for sex, ages in GROUPS:
        usual = model.given({"sex": sex, "age": ages}).quantile(TAILS, nutrient)
        members = first_day[(first_day["sex"] == sex) & first_day["age"].between(*ages)]
        for i, q in enumerate(TAILS):
            print(
                f"{sex:<8}{ages[0]} to {ages[1]}{q:>12.0%}{members[nutrient].quantile(q):9.1f}"
                f"{usual.value[i, 0]:8.1f}   {usual.lower[i, 0]:.1f} to {usual.upper[i, 0]:.1f}"
            )
print("\nDay-to-day noise spreads one day's intakes wider than usual ones.")

matplotlib.use("agg")  # needs no screen
PICTURE.parent.mkdir(exist_ok=True)
PercentileDisplay.from_estimator(model, "age", by="sex").figure_.savefig(PICTURE, dpi=150)
print(f"Saved {PICTURE}")
