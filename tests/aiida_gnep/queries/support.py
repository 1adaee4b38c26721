"""Provenance with the links that the plugin makes, for cases that would take many campaigns to run."""

from dataclasses import asdict, replace
from itertools import count

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import reusable_dataset
from pygnep.formats.nep_txt import format_nep
from pygnep.validation.check import Finding
from tests.builders import emt_frames, random_model

LEVEL = {"engine": "cp2k", "functional": "PBE"}


def stored(frames):
    return DatasetData.from_frames(frames).store()


def uuids(entries):
    return [entry["uuid"] for entry in entries]


def without_pks(answer):
    """A PK is the one thing that an import changes."""
    if isinstance(answer, dict):
        return {key: without_pks(value) for key, value in answer.items() if key != "pk"}
    return [without_pks(item) for item in answer] if isinstance(answer, list) else answer


class Fabricator:
    def __init__(self, computer):
        self.computer, self.seeds = computer, count(1000)

    def frames(self, number):
        return emt_frames(number, seed=next(self.seeds), repeat=(1, 1, 1))

    def process(self, node, inputs=(), outputs=(), caller=None, label="CALL", ended=True):
        is_work = isinstance(node, orm.WorkflowNode)
        for port, source in dict(inputs).items():
            node.base.links.add_incoming(source.store(), LinkType.INPUT_WORK if is_work else LinkType.INPUT_CALC, port)
        if caller is not None:
            node.base.links.add_incoming(caller, LinkType.CALL_WORK if is_work else LinkType.CALL_CALC, label)
        node.store()
        for port, output in dict(outputs).items():
            output.base.links.add_incoming(node, LinkType.CREATE, port)
            output.store()
        if ended:
            node.set_process_state(ProcessState.FINISHED)
            node.set_exit_status(0)
            node.seal()
        return node

    def job_node(self, entry_point):
        return orm.CalcJobNode(computer=self.computer, process_type=f"aiida.calculations:{entry_point}")

    def work_chain(self, entry_point, **links):
        return self.process(orm.WorkChainNode(process_type=f"aiida.workflows:{entry_point}"), ended=False, **links)

    def job(self, entry_point, files, resources=None, **links):
        """With no files, it is one that never came back."""
        node, outputs = self.job_node(entry_point), {}
        node.set_option("resources", resources or {"num_machines": 1, "num_mpiprocs_per_machine": 1})
        if files is not None:
            outputs = {"remote_folder": orm.RemoteData("/job", computer=self.computer), "retrieved": orm.FolderData()}
            for name, content in files.items():
                outputs["retrieved"].base.repository.put_object_from_bytes(content, name)
        return self.process(node, outputs=outputs, **links)

    def dft(self, **links):
        """A CP2K job, and the dataset of its one label."""
        job = self.job("cp2k", {}, **links)
        dataset = reusable_dataset([replace(self.frames(1)[0], info={"calculation": job.uuid})], [job.uuid], LEVEL)
        reader = orm.CalcFunctionNode(process_type="aiida_gnep.labelling.engine.read_labels")
        self.process(reader, {"retrieved": job.outputs.retrieved}, {"result": dataset}, **links)
        return job, dataset

    def potential(
        self, train, validation=None, test=None, start=None, error=0.1, elements=("Kr",), verdict=None, refit=None
    ):
        sets = {"train": train, "validation": validation, "test": test}
        sets = {split: dataset for split, dataset in sets.items() if dataset is not None}
        figures = {"energy_rmse": error / 10, "force_rmse": error, "virial_rmse": None}
        seed = next(self.seeds)
        text = format_nep(random_model(elements, seed, n_max=(1, 1), basis_size=(1, 1), l_max=1, neurons=2))
        potential = PotentialData.from_text(text, seed=seed, errors=dict.fromkeys(sets, figures))
        if refit:
            potential.base.attributes.set("refit", refit)
        inputs = {f"{split}_set": dataset for split, dataset in sets.items()}
        result = {
            "settings": {"epoch": 1},
            "epochs": 1,
            "best_epoch": 1,
            "seconds": 1,
            "environment": {"device": "cpu"},
        }
        self.process(
            self.job_node("gnep.train"),
            inputs | ({"initial_potential": start} if start else {}),
            {"potential": potential, "result": orm.Dict(result)},
        )
        if verdict:
            self.verdict(potential, verdict)
        return potential

    def verdict(self, potential, verdict, reasons=(), checks=(), **more):
        """``checks`` gives the status of each equation of state, by name."""
        judge = orm.CalcFunctionNode(process_type="aiida_gnep.workflows.validate.give_verdict")
        findings = [asdict(Finding("eos", f"EOS {name}", "v0", status, "")) for name, status in dict(checks).items()]
        result = orm.Dict({"verdict": verdict, "reasons": list(reasons), "checks": findings, **more})
        self.process(judge, {"potential": potential}, {"result": result})
