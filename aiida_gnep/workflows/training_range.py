"""Makes the file that goes beside a ``nep.txt``, and tells where a structure lies outside its training data."""

from aiida import orm
from aiida.common import LinkType

from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.committee import CommitteeWorkChain
from pygnep.extrapolation import RANGE_FILE, format_range


def range_files(potential: PotentialData) -> dict[str, str]:
    """Returns the name and text of a potential's range, or nothing if no committee of two or more made it."""
    links = potential.base.links.get_incoming(orm.WorkChainNode, LinkType.RETURN).all_nodes()
    for committee in sorted(links, key=lambda node: node.ctime):
        outputs = committee.outputs
        if committee.process_type == CommitteeWorkChain.build_process_type() and len(outputs.members) > 1:
            members = [member.get_text() for _, member in sorted(outputs.members.items())]
            held_out = outputs.validation_set.get_frames() if "validation_set" in outputs else []
            return {RANGE_FILE: format_range(potential.get_text(), members, outputs.train_set.get_frames(), held_out)}
    return {}
