"""Reference dynamics goes on from the jobs that an earlier campaign's run had finished."""

from aiida import orm

from aiida_gnep.operations.ending import wind_up
from aiida_gnep.operations.foreground import StopSignals
from aiida_gnep.operations.running import run_locally
from aiida_gnep.workflows.label_md import ReferenceMdWorkChain
from aiida_gnep.workflows.resumable import ResumableWorkChain
from tests.aiida_gnep.labelling.test_cp2k_runs import ROUGH, SKEWED
from tests.aiida_gnep.operations.support import jobs_below, run_until_it_dies, with_scheduler


class Caller(ResumableWorkChain):
    """Stands in for a campaign, whose training would add nothing."""

    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.input("continues", required=False)
        spec.expose_inputs(ReferenceMdWorkChain, namespace="md")
        spec.outline(cls.start, cls.end)

    def start(self):
        self.to_context(run=self.submit(ReferenceMdWorkChain, self.exposed_inputs(ReferenceMdWorkChain, "md")))

    def end(self):
        pass


def test_cp2k_goes_on_from_the_restart_file_of_a_job_that_nobody_had_fetched(cp2k_code, script_code, tmp_path):
    # The first job runs one of the two steps and loses its footer, as at its wall time.
    cp2k = f'{cp2k_code.filepath_executable} "$@"'
    cut_short = f"sed -i 's/STEPS 2/STEPS 1/' aiida.inp; {cp2k} | grep -v 'PROGRAM STOPPED IN'"
    code = script_code(f"if mkdir {tmp_path}/started 2>/dev/null; then {cut_short}; else {cp2k}; fi")
    md = {"steps": 2, "equilibration": 0, "interval": 1, "timestep": 0.5}
    builder = Caller.get_builder()
    builder.md = ReferenceMdWorkChain.get_builder_from_protocol(
        code, orm.StructureData(ase=SKEWED.to_atoms()), 300, "cp2k", "fast", {**ROUGH, "md": md}
    )._inputs(prune=True)
    earlier = run_until_it_dies(builder, with_scheduler(1))
    with StopSignals() as signals:
        assert wind_up(earlier, signals, on_wait=lambda _: None) == []

    builder.continues = orm.Str(earlier.uuid)
    later = run_locally(builder)
    (first,), (second,) = jobs_below(earlier), jobs_below(later)
    frames = later.called[0].outputs.trajectory.get_frames()
    assert [(each.info["step"], each.info["calculation"]) for each in frames] == [("1", first.uuid), ("2", second.uuid)]
