"""Writes the training set and the equations of state of the example from a campaign of this folder.

In this folder: verdi run collect.py CAMPAIGN_ID FOLDER
"""

import sys
from pathlib import Path

from aiida import orm

from pygnep import write_extxyz

campaign, folder = orm.load_node(sys.argv[1]), Path(sys.argv[2])
sets = campaign.outputs.committee
write_extxyz(folder / "train.xyz", [*sets.train_set.get_frames(), *sets.validation_set.get_frames()])
for link in campaign.base.links.get_outgoing(link_label_filter="reference_eos_%"):
    name = link.link_label.removeprefix("reference_")
    write_extxyz(folder / f"{name}.xyz", link.node.outputs.dataset.get_frames())
