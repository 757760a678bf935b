"""Evaluate the fitted density on a grid, and compare it with the true one."""

import numpy as np

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import make_replicates

data = make_replicates(1000, n_features=2, random_state=0)
model = DensityDeconvolver(bounds=(0, 6), n_jobs=-1, random_state=0).fit(data.replicates)

step = 0.1
axis = np.arange(step / 2, 6, step)
grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
density = np.exp(model.score_samples(grid))  # reshape to (60, 60) for a contour plot
truth = np.exp(data.distribution.logpdf(grid))
print(f"Mass on the grid: {density.sum() * step**2:.3f}")
print(f"Mass in the wrong place: {np.abs(density - truth).sum() * step**2 / 2:.3f}")

points = [1.0, 2.0, 3.0, 4.0, 5.0]
marginal = model.marginal_pdf(points, features=1)
print("Density of the second feature, with 95% credible intervals:")
for row in zip(points, marginal.value, marginal.lower, marginal.upper, strict=True):
    print("  at {:.0f}: {:.3f} ({:.3f} to {:.3f})".format(*row))
