import numpy as np
import pytest

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import imported_level
from aiida_gnep.labelling.merge import joined_level, merge_datasets
from pygnep.errors import InputError
from pygnep.formats.readers import read_source
from tests.aiida_gnep.labelling.support import alloy
from tests.pygnep.formats.samples import CLEAN, outcar, parse_extxyz

pytestmark = pytest.mark.usefixtures("aiida_profile")

COARSE = {"engine": "vasp", "incar": {"encut": 400}}
FINE = {"engine": "vasp", "incar": {"encut": 600}}


def datasets(*levels):
    return [DatasetData.from_frames([alloy(seed)], level) for seed, level in enumerate(levels)]


def test_one_level_merges_in_order_with_provenance():
    parts = datasets(*[FINE] * 10, {"engine": "vasp", "incar": {"encut": 600.0}})
    merged = merge_datasets(parts)
    assert merged.level_of_theory == FINE
    np.testing.assert_array_equal([f.positions for f in merged.get_frames()], [alloy(n).positions for n in range(11)])
    assert {part.pk for part in parts} < {node.pk for node in merged.creator.base.links.get_incoming().all_nodes()}


@pytest.mark.parametrize(
    ("other", "message"),
    [(COARSE, "incar.encut is 600 and 400"), ({"engine": "cp2k"}, "engine is vasp and cp2k"), (None, "not recorded")],
)
def test_different_levels_are_refused_with_the_difference(other, message):
    with pytest.raises(InputError, match=f"{message}.*allow_mixed_levels"):
        merge_datasets(datasets(FINE, other))


def test_a_forced_merge_stays_marked_as_mixed():
    mixed = merge_datasets(datasets(FINE, COARSE), allow_mixed_levels=True)
    again = merge_datasets([mixed, *datasets(FINE)], allow_mixed_levels=True)
    assert again.level_of_theory == {"format_version": 1, "engine": "mixed", "levels": [FINE, COARSE]}
    with pytest.raises(InputError):
        merge_datasets([mixed, *datasets(FINE)])


def test_imports_of_the_first_release_merge_with_todays_whatever_their_spin(tmp_path):
    for name, settings in (("plain", ""), ("magnetic", "   ISPIN  =      2")):
        (tmp_path / name).write_text(outcar(parse_extxyz(CLEAN, "clean"), settings=settings))
    plain, magnetic = (imported_level(read_source(tmp_path / name)) for name in ("plain", "magnetic"))
    released = {"engine": "vasp", "functional": "PE", "encut": 400, "ivdw": 0}
    released |= {f"potential_{symbol}": f"PAW_PBE {symbol}_pv 01Jan2000" for symbol in ("Si", "O")}
    assert joined_level([released, magnetic], False) == magnetic
    assert joined_level([plain, released], False) == plain
    meta = plain | {"functional": "R2SCAN"}
    assert joined_level([released | {"functional": "R2SCA"}, meta], False) == meta
    with pytest.raises(InputError, match="theory: spin is unset and collinear"):
        joined_level([released, plain, magnetic], False)
    with pytest.raises(InputError, match=r"theory: encut is 500 and 400\.0\."):
        joined_level([released | {"encut": 500}, plain], False)


def test_imports_of_different_compositions_under_one_recipe_merge(tmp_path):
    def level(metal, settings=""):
        (tmp_path / "OUTCAR").write_text(outcar(parse_extxyz(CLEAN.replace("Si", metal), "clean"), settings=settings))
        return imported_level(read_source(tmp_path / "OUTCAR"))

    with_u = level("Fe", " LDAU = T\n LDAUL = 2 -1\n LDAUU = 5.3 0.0")
    joined = joined_level([level("Si"), with_u, level("Al")], False)
    assert joined == level("Si") | level("Al") | with_u
    assert joined_level([joined, with_u], False) == joined
    for other, cause in ((level("Fe"), "hubbard_Fe"), (level("Ni", "   ISPIN  =      2"), "spin is")):
        with pytest.raises(InputError, match=cause):
            joined_level([level("Si"), with_u, other], False)


def test_a_charged_import_joins_only_its_like(tmp_path):
    def level(metal, electrons):
        settings = f" ZVAL = 4.00 6.00\n NELECT = {electrons}"
        (tmp_path / "OUTCAR").write_text(outcar(parse_extxyz(CLEAN.replace("Si", metal), "clean"), settings=settings))
        return imported_level(read_source(tmp_path / "OUTCAR"))

    first = {"engine": "vasp", "functional": "PE", "encut": 400, "ivdw": 0}
    first |= {f"potential_{symbol}": f"PAW_PBE {symbol}_pv 01Jan2000" for symbol in ("Si", "O")}
    second, charged = first | {"format_version": 2}, level("Si", 15)
    assert level("Si", 14) == second
    assert charged == first | {"format_version": 3, "charge": -1}
    assert joined_level([charged, level("Ge", 15)], False) == charged | level("Ge", 15)
    for other in (first, second, level("Si", 16)):
        with pytest.raises(InputError, match="theory: charge is"):
            joined_level([other, charged], False)
