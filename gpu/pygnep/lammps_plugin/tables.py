"""The two C++ headers that are written for each build, so that no constant of a NEP is kept twice."""

from collections.abc import Iterable, Sequence

from pygnep.backends import zbl
from pygnep.backends.many_body import monomials
from pygnep.backends.neighbors import COINCIDENT
from pygnep.formats.nep_txt import CONSTANT_NEURON_BIAS
from pygnep.lammps_plugin.installation import Lammps
from pygnep.model import ELEMENTS, MANY_BODY_TERMS


def tables_header() -> str:
    """Returns tables.h, which has the elements, the many-body terms and the constants of ZBL."""
    products = (
        _braced([term, _braced(harmonics), float(coefficient)])
        for term, harmonics, coefficient in monomials(MANY_BODY_TERMS)
    )
    constants = {
        "const char* symbols[]": _braced(map(_quoted, ELEMENTS)),
        "const char* terms[]": _braced(map(_quoted, MANY_BODY_TERMS)),
        "Monomial monomials[]": _braced(products),
        "double constant_neuron_bias": CONSTANT_NEURON_BIAS,
        "double coincident": COINCIDENT,
        "double coulomb": zbl.COULOMB,
        "double inverse_screening_length": zbl.INVERSE_SCREENING_LENGTH,
        "double narrowest_switch": zbl.NARROWEST_SWITCH,
        "double universal_screening[]": _braced(zbl.UNIVERSAL_SCREENING),
        "double typewise_radii[]": _braced(zbl.TYPEWISE_RADII.tolist()),
    }
    lines = "".join(f"constexpr {name} = {value};\n" for name, value in constants.items())
    return f'#pragma once\n#include "../cpu/types.h"\nnamespace gnep::tables {{\n{lines}}}\n'


def target_header(lammps: Lammps, instruction_set: str, features: Sequence[str]) -> str:
    """Returns target.h, which names the LAMMPS and the processor's features that the plugin is built for."""
    supported = " && ".join(f'__builtin_cpu_supports("{feature}")' for feature in features) or "true"
    return f"""#pragma once
namespace gnep::target {{
constexpr const char *version = "{lammps.version}", *mpi = "{lammps.mpi}", *instruction_set = "{instruction_set}";
constexpr int date = {lammps.date};
inline bool processor_suits() {{ return {supported}; }}
}}
"""


def _braced(values: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def _quoted(word: str) -> str:
    return f'"{word}"'
