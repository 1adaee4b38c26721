"""What an export leaves out."""

import json
import os
import subprocess
import sys
import zipfile

from aiida import orm

from aiida_gnep import queries, run_locally
from aiida_gnep.data.potential import PotentialData
from pygnep.formats.nep_txt import format_nep, read_nep
from tests.aiida_gnep.queries.test_loop import IN_A_NEW_PROFILE, without_pks
from tests.pygnep.simulation.support import perturbed

PLACES = ("variable", "prepend", "append", "scheduler", "code", "computer")


def test_secrets_and_a_teacher_stay_behind_and_the_rest_answers_as_before(
    small_loop, script_code, pygnep_code, emt_potential, tmp_path, cli
):
    secrets = {place: f"secret-of-{place}" for place in PLACES}
    teacher = format_nep(perturbed(read_nep(emt_potential), 77, noise=1e-3))
    (tmp_path / "teacher.txt").write_text(teacher)
    code = script_code(f'echo "$TOKEN $A $C $D"; echo "$TOKEN" >&2; {pygnep_code.filepath_executable} "$@"').clone()
    code.prepend_text, code.label = f"export C={secrets['code']}", "with-a-secret"
    options = {
        "environment_variables": {"TOKEN": secrets["variable"]},
        "prepend_text": f"export A='{secrets['prepend']}'",
        "append_text": f"echo {secrets['append']}",
        "custom_scheduler_commands": f"# {secrets['scheduler']}",
    }
    crystal = {"structure": "alloy.cif", "atoms": 4, "rattled": 6, "strained": 4, "dimers": 0, "dense": 0}
    changes = {
        "active_learning": None,
        "reference": {"calculator": str(tmp_path / "teacher.txt"), "crystals": [crystal]},
        "training": {"seeds": 1, "refit": False},
        "compute": {"code": code.store().uuid, "options": options},
    }
    code.computer.set_prepend_text(f"export D={secrets['computer']}")
    try:
        node = run_locally(small_loop(changes))
        assert node.is_finished_ok, node.exit_message
        said = cli("export", node.pk, "--out", tmp_path / "out")
    finally:
        code.computer.set_prepend_text("")

    with zipfile.ZipFile(tmp_path / "out" / "provenance.aiida") as archive:
        contents = [archive.read(name) for name in archive.namelist()]
    everything = b"".join([*contents, (tmp_path / "out" / "model_card.md").read_bytes()])
    assert [place for place in PLACES if secrets[place].encode() in everything] == []
    assert teacher.encode() not in everything
    assert node.outputs.potential.get_text().encode() in contents
    stranger = node.inputs.reference.potential
    assert "environment variables (TOKEN)" in said and f"potential {stranger.uuid[:8]}" in said

    job = next(each for each in node.called_descendants if isinstance(each, orm.CalcJobNode))
    assert job.get_option("environment_variables") == options["environment_variables"]
    assert isinstance(stranger, PotentialData) and stranger.get_text() == teacher

    questions = [("describe", [each.uuid], {}) for each in (node, node.outputs.potential, stranger)]
    done = subprocess.run(
        [sys.executable, "-c", IN_A_NEW_PROFILE],
        input=json.dumps([["out/provenance.aiida"], questions]),
        text=True,
        capture_output=True,
        cwd=tmp_path,
        env=os.environ | {"AIIDA_PATH": str(tmp_path)},
    )
    assert done.returncode == 0, done.stderr
    for (_, arguments, _), answer in zip(questions, json.loads((tmp_path / "answers.json").read_text()), strict=True):
        assert without_pks(answer) == without_pks(queries.describe(*arguments))
