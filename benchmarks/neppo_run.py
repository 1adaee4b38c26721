"""Prints the CPU seconds of each epoch of neppo on one core, for the nep.in of a folder. Needs neppo, not pygnep."""

import sys
import time
from pathlib import Path

import torch
from ase.io import read
from neppo import StructureContainer, Trainer
from neppo.nep_in import get_loss, get_model, get_stages, read_nep_in

if __name__ == "__main__":
    folder, epochs = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(1)
    settings = read_nep_in(folder / "nep.in")
    model = get_model(settings, folder)
    structures = StructureContainer(model, read(folder / "train.xyz", ":"))
    loss = get_loss(get_stages(settings)[0], has_bec=False)
    trainer = Trainer(model, loss, structures, batch_size=int(settings["batch"][0]), device="cpu", seed=1)
    # A report is a pass over the whole set, which a long run makes only now and then.
    trainer._report = trainer._log_summary = lambda *_, **__: None
    print("precision", next(model.parameters()).dtype, file=sys.stderr)
    for _ in range(epochs):
        started = time.process_time()
        trainer.train(epochs=1)
        print(time.process_time() - started)
