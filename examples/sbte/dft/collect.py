"""Writes the example's files from a campaign of this folder.

In this folder: verdi run collect.py CAMPAIGN_ID FOLDER [FILE]

It writes train.xyz, the EOS and elastic references it computed, and rounds.csv if it had a test set. With FILE, the new
frames go there, and train.xyz and rounds.csv stay as they are.
"""

import csv
import sys
from pathlib import Path

from aiida import orm

from pygnep import write_extxyz

ERRORS = ("energy_rmse", "force_rmse", "virial_rmse")

campaign, folder, own_file = orm.load_node(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]
sets = campaign.outputs.committee
given = campaign.inputs.train_set.get_frames() if "train_set" in campaign.inputs else []
known = {frame.info["calculation"] for frame in given}
new = [
    frame
    for frame in (*sets.train_set.get_frames(), *sets.validation_set.get_frames())
    if frame.info["calculation"] not in known
]
new.sort(key=lambda frame: int(frame.info.get("round", 0)))
if own_file:
    write_extxyz(folder / own_file[0], new)
else:
    write_extxyz(folder / "train.xyz", given + new)

for kind in ("eos", "elastic"):
    for link in campaign.base.links.get_outgoing(link_label_filter=f"reference_{kind}_%"):
        name = link.link_label.removeprefix("reference_")
        write_extxyz(folder / f"{name}.xyz", link.node.outputs.dataset.get_frames())

if "test_set" in campaign.inputs and not own_file:
    with (folder / "rounds.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["round", "frames", *ERRORS, "verdict"])
        for entry in campaign.outputs.history["rounds"]:
            errors = [f"{1000 * entry['training']['errors']['test'][key]:.1f}" for key in ERRORS]
            table.writerow([entry["round"], entry["training"]["frames"], *errors, entry["verdict"]])
