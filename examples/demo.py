"""Usual intakes of US adults, from one or two days of dietary recalls.

Prints percentiles of usual intake beside those of each person's mean over the recalled days, and
saves the joint density to output/demo.png. The recalls are unweighted, so the figures describe
the survey's sample.
"""

from pathlib import Path

import matplotlib
import numpy as np

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import load_nhanes
from sklearn_destor.plotting import DensityDisplay

NUTRIENTS = ["energy_kcal", "protein_g", "fiber_g"]
PERCENTILES = np.array([5, 25, 50, 75, 95])
PICTURE = Path("output/demo.png")

recalls = load_nhanes().frame[["subject", *NUTRIENTS]]
print(f"Fitting {len(recalls):,} recalls of {recalls['subject'].nunique():,} adults.", flush=True)
model = DensityDeconvolver(
    error_model="auto", subject_column="subject", n_jobs=-1, random_state=0, verbose=1
).fit(recalls)

checks = model.diagnostics_
print(f"\nError model: {model.error_model_}")
print(
    f"Converged: {'yes' if checks.converged else 'no'} "
    f"(smallest ESS {checks.min_ess:.0f}, largest R-hat {checks.max_rhat:.3f})"
)

usual = model.quantile(PERCENTILES / 100)
naive = recalls.groupby("subject").mean().quantile(PERCENTILES / 100).to_numpy()
for j, nutrient in enumerate(NUTRIENTS):
    print(f"\n{nutrient:<16}{'naive':>8}{'usual':>9}   95% interval")
    for i, percentile in enumerate(PERCENTILES):
        print(
            f"{percentile:>3}th percentile{naive[i, j]:8.1f}{usual.value[i, j]:9.1f}"
            f"   {usual.lower[i, j]:.1f} to {usual.upper[i, j]:.1f}"
        )
print("\nNaive: each person's mean over the recalled days, which day-to-day noise spreads out.")

matplotlib.use("agg")  # needs no screen
PICTURE.parent.mkdir(exist_ok=True)
DensityDisplay.from_estimator(model, recalls).figure_.savefig(PICTURE, dpi=150)
print(f"Saved {PICTURE}")
