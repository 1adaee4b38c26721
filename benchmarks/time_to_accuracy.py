"""The CPU time that we need to reach the test errors with which TorchNEP ends, on one core."""

import rival
from common import SEEDS, SILICON, fit, median_errors, median_of, parser, triple

MODELS = {
    "si-mlearn": SILICON,
    "cspbi3": {"type": "I Cs Pb", "cutoff": [8, 5], "n_max": [4, 4], "basis_size": [8, 8], "l_max": 4, "neuron": 30},
}
RIVAL_EPOCHS = 400
OUR_EPOCHS = (20, 30, 45, 70, 100, 150)
MARGINS = (1.10, 1.02, 1.10)

if __name__ == "__main__":
    options = parser(__doc__)
    rival.add_option(options)
    options.add_argument("--only", choices=MODELS)
    arguments = options.parse_args()
    for name in [arguments.only] if arguments.only else MODELS:
        theirs = rival.run(arguments.torchnep, arguments.sets / name, MODELS[name], RIVAL_EPOCHS, "compiled")
        seconds = RIVAL_EPOCHS * theirs.seconds_per_epoch
        print(f"{name}: TorchNEP {triple(theirs.test_errors)} in {seconds:.0f} s", flush=True)
        for epochs in OUR_EPOCHS:
            keywords = MODELS[name] | {"epoch": epochs}
            results = [fit(arguments.sets / name, keywords | {"seed": seed}, arguments.device) for seed in SEEDS]
            errors, ours = median_errors(results), median_of(results, "cpu_seconds")
            reached = (errors <= theirs.test_errors * MARGINS).all()
            verdict = "reached" if reached else "not yet"
            print(f"  {epochs} epochs: {triple(errors)} in {ours:.1f} s, 1/{seconds / ours:.0f}: {verdict}", flush=True)
            if reached:
                break
