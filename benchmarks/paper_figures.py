"""Repeats Fig. 1, 3 and 4 of the GNEP paper on si-mlearn, with one seed, and draws them into docs/figures."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import SILICON, fit, median_errors, parser, triple
from snes import evolve

FIGURES = Path(__file__).resolve().parents[1] / "docs/figures"
LABELS = ("energy (meV/atom)", "force (meV/Å)", "virial (meV/atom)")
RECIPES = {"Adam, the paper's recipe": {"recipe": "paper"}, "SOAP, the default": {}}
GENERATIONS = 80
EPOCH_COUNTS = (25, 50, 100, 200, 400)
BATCH_SIZES = (1, 2, 4, 8, 16, 32)


def curve(result: dict) -> np.ndarray:
    """Epoch, the test RMSEs and the time. Times are scaled to the process's CPU time, which other load leaves alone."""
    rows = result["loss"][:, [0, 5, 6, 7, 9]]
    rows[:, -1] *= result["cpu_seconds"] / result["wall_seconds"]
    return rows


def panels(rows: int, columns: int = 3) -> tuple[plt.Figure, np.ndarray]:
    return plt.subplots(rows, columns, figsize=(10, 3 * rows), layout="constrained", squeeze=False)


def draw_curves(axes: np.ndarray, curves: dict[str, np.ndarray], column: int, label: str) -> None:
    for index, axis in enumerate(axes):
        for name, rows in curves.items():
            axis.loglog(rows[:, column], 1e3 * rows[:, 1 + index], label=name, linewidth=1.2)
        axis.set(xlabel=label, ylabel=f"test RMSE, {LABELS[index]}")
    if not axes[0].figure.legends:
        axes[0].figure.legend(axes[0].lines, curves, loc="outside upper center", ncols=len(curves), frameon=False)


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    data = arguments.sets / "si-mlearn"
    FIGURES.mkdir(exist_ok=True)
    runs: dict[str, dict] = {}

    def run(**keywords: object) -> dict:
        if (key := str(keywords)) not in runs:
            result = runs[key] = fit(data, SILICON | keywords, arguments.device)
            print(f"{key}: {triple(median_errors([result]))} in {result['cpu_seconds']:.1f} CPU s", flush=True)
        return runs[key]

    curves = {name: curve(run(**recipe, epoch=100)) for name, recipe in RECIPES.items()}
    curves["SNES"] = evolve(data, SILICON, GENERATIONS, arguments.device)
    print(f"SNES: {triple(1e3 * curves['SNES'][-1, 1:4])} in {curves['SNES'][-1, -1]:.0f} CPU s", flush=True)
    figure, axes = panels(2)
    draw_curves(axes[0], curves, -1, "CPU seconds")
    draw_curves(axes[1], curves, 0, "epochs or generations")
    figure.savefig(FIGURES / "optimizers.png", dpi=100)

    figure, axes = panels(1)
    draw_curves(axes[0], {f"{n} epochs": curve(run(recipe="paper", epoch=n)) for n in EPOCH_COUNTS}, 0, "epochs")
    figure.savefig(FIGURES / "epochs.png", dpi=100)

    figure, ((error_axis, time_axis),) = panels(1, 2)
    for name, recipe in RECIPES.items():
        results = [run(**recipe, epoch=100, batch=size) for size in BATCH_SIZES]
        error_axis.plot(BATCH_SIZES, [median_errors([result])[1] for result in results], "o-", label=name)
        time_axis.plot(BATCH_SIZES, [curve(result)[-1, -1] for result in results], "o-")
    for axis, label in ((error_axis, f"test RMSE, {LABELS[1]}"), (time_axis, "CPU seconds for 100 epochs")):
        axis.set_xscale("log")
        axis.set_xticks(BATCH_SIZES, map(str, BATCH_SIZES))
        axis.set(xlabel="frames in a batch", ylabel=label)
        axis.minorticks_off()
    error_axis.legend(fontsize="small", frameon=False)
    figure.savefig(FIGURES / "batch_size.png", dpi=100)
