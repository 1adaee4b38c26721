"""Makes aiida-vasp's WorkChain survive the death of its worker, as ours do."""

from aiida_vasp.workchains.v2 import vasp

from aiida_gnep.workflows.resumable import ResumableWorkChain


class VaspWorkChain(ResumableWorkChain, vasp.VaspWorkChain):
    @classmethod
    def build_process_type(cls) -> str:
        """Its node is the same as aiida-vasp's own, and is found by the same queries."""
        return vasp.VaspWorkChain.build_process_type()
