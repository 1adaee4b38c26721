"""Test errors and times of single fits: the default model on every set, and two published results."""

from common import SEEDS, fit, median_errors, median_of, parser, triple

LARGE_SILICON = {"cutoff": [5.5, 5], "n_max": [8, 8], "basis_size": [10, 10], "l_max": [6, 2, 1, 1, 1], "neuron": 30}
LARGE_SILICON |= {"huber": 0.03, "lambda_e": 25, "epoch": 120}


def report(name: str, results: list[dict]) -> None:
    settings = results[0]["settings"]
    print(
        f"{name}: RMSE {triple(median_errors(results))}, MAE {triple(median_errors(results, 'mae'))}, "
        f"batch {settings['batch']}, {settings['epoch']} epochs, {median_of(results, 'cpu_seconds'):.0f} CPU s, "
        f"{median_of(results, 'wall_seconds'):.0f} s, {sum(result['rollbacks'] for result in results)} rollbacks",
        flush=True,
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=["defaults", "published"])
    arguments = options.parse_args()
    sets, device = arguments.sets, arguments.device
    if arguments.only != "published":
        for data in sorted(path.parent for path in sets.glob("*/train.xyz")):
            results = [fit(data, {"seed": seed}, device) for seed in SEEDS]
            report(data.name, results)
    if arguments.only != "defaults":
        nep_in = (sets / "mosi2n4/nep.in").read_text()
        report("mosi2n4, its nep.in", [fit(sets / "mosi2n4", f"{nep_in}\nseed {seed}\n", device) for seed in SEEDS])
        report("si-mlearn, large", [fit(sets / "si-mlearn", LARGE_SILICON | {"seed": seed}, device) for seed in SEEDS])
