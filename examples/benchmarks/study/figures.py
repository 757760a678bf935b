"""Truth against estimate, as in the paper: the data set at the 25th percentile of joint ISE."""

from pathlib import Path

from .designs import Design
from .methods import fit_ours, methods_for
from .store import Store


def draw_figure(store: Store, design: Design) -> Path | None:
    """Refit and draw the bounded rotation model. None if it has no results for this design."""
    method = next(method for method in methods_for(design) if method.name == "rotation-bounded")
    records = store.records(design, method)
    if not records:
        return None

    import matplotlib.pyplot as plt  # optional, and only the figures need it

    from sklearn_destor.plotting import DensityDisplay

    ranked = sorted(records, key=lambda seed: records[seed]["joint"])
    data = design.simulate(ranked[(len(ranked) - 1) // 4])
    model = fit_ours(data, **method.settings)
    figure = DensityDisplay.from_estimator(model, data.replicates, truth=data.truth).figure_
    path = store.folder / f"{design.name}.png"
    figure.savefig(
        path, dpi=150, metadata={"Title": f"{method.name}, seed {data.seed}"}, bbox_inches="tight"
    )
    plt.close(figure)
    return path
