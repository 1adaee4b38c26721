"""References that are stated and not computed. One mapping, or one file, can serve all the checks of a crystal."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, create_model, model_validator

from pygnep.errors import InputError
from pygnep.formats.settings import Settings, as_list
from pygnep.formats.text import plain_name, read_text

VACANCY, SURFACE = "vacancy_energy_", "surface_energy_"
CONSTANTS = {f"c{row + 1}{column + 1}": (row, column) for row in range(6) for column in range(row, 6)}
_HIGHEST_SURFACE_ENERGY = 0.65
"""In eV/A^2. Diamond's unreconstructed (100) face has 0.6."""

_Positive = Annotated[float, Field(gt=0)]
_Point = tuple[float, float, float]
_Expansion = Annotated[float, Field(gt=-0.01, lt=0.01)]


def _along_axes(given: Any) -> Any:
    if len(values := as_list(given)) not in (1, 3):
        raise ValueError("give one value, or one for each of the three axes")
    return values if len(values) == 3 else 3 * values


_ALONG_AXES = BeforeValidator(_along_axes)


class _Values(Settings):
    """The units are Å, GPa, THz, eV, eV/Å², K, W/m/K, g/cm³ and cm²/s. A thermal property goes by temperature."""

    a0: _Positive | None = None
    lattice_constants: tuple[_Positive, _Positive, _Positive] | None = None
    volume_per_atom: _Positive | None = None
    bulk_modulus: _Positive | None = None
    shear_modulus: _Positive | None = None
    gamma_frequencies: Annotated[tuple[float, ...], Field(min_length=3)] | None = None
    band_corners: Annotated[tuple[_Point, ...], Field(min_length=2)] | None = None
    band_frequencies: tuple[Annotated[tuple[tuple[float, ...], ...], Field(min_length=2)], ...] | None = None
    vacancy_energy: float | None = None
    schottky_energy: float | None = None
    vacancy_energies: dict[str, float] = Field(default_factory=dict)
    surface_energies: dict[str, _Positive] = Field(default_factory=dict)
    conductivity: dict[_Positive, Annotated[tuple[_Positive, ...], _ALONG_AXES]] | None = None
    expansion: dict[_Positive, Annotated[tuple[_Expansion, ...], _ALONG_AXES]] | None = None
    density: dict[_Positive, Annotated[float, Field(gt=0, lt=50)]] | None = None
    melting_temperature: _Positive | None = None
    latent_heat: Annotated[float, Field(gt=0, lt=3)] | None = None
    diffusion: dict[_Positive, dict[str, Annotated[float, Field(gt=0, lt=1)]]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _gather(cls, given: Any) -> Any:
        """``vacancy_energy_Cu`` and ``surface_energy_111`` go into the two mappings."""
        gathered: dict[str, Any] = {}
        for key, value in given.items():
            key = str(key).strip().lower()
            if key.startswith(VACANCY):
                gathered.setdefault("vacancy_energies", {})[key.removeprefix(VACANCY).capitalize()] = value
            elif key.startswith(SURFACE):
                gathered.setdefault("surface_energies", {})[key.removeprefix(SURFACE).replace("_", "-")] = value
            else:
                gathered[key] = dict(value) if isinstance(value, Mapping) else value
        return gathered

    @model_validator(mode="after")
    def _check(self) -> Any:
        if len(self.band_frequencies or ()) != max(len(self.band_corners or ()) - 1, 0):
            raise ValueError("band_frequencies needs one segment for each step between band_corners")
        for face, energy in self.surface_energies.items():
            if not re.fullmatch(r"(-?\d){3}", face) or not int(face.replace("-", "")):
                raise ValueError(f"{SURFACE}{face} names no face. Write three Miller indices, as in {SURFACE}1-10")
            if energy > _HIGHEST_SURFACE_ENERGY:
                raise ValueError(f"{SURFACE}{face} is {energy:g}, but the unit is eV/Å². Divide J/m² by 16.02")
        return self


_constants: Any = dict.fromkeys(CONSTANTS, (float | None, None))
Values: Any = create_model("Values", __base__=_Values, **_constants)


def stated_values(mapping: Mapping[str, Any], source: str = "reference") -> dict[str, Any]:
    """Checked, and with only the keys that were given."""
    return dict(Values.parse(mapping, source).model_dump(mode="json", exclude_defaults=True))


def read_values(
    paths: Sequence[Path], read_cells: Callable[..., dict[str, Any]] | None = None
) -> dict[str, Any] | None:
    """Returns the values in JSON or YAML, or None for files of another kind.

    A file with cells is phonopy's, unless ``read_cells`` is there to read it.
    """
    if not any(Path(plain_name(path)).suffix.lower() in (".json", ".yaml", ".yml") for path in paths[:1]):
        return None
    content = _mapping_in(paths[0])
    if "unit_cell" in content or "phonon" in content:
        from pygnep.validation.crystal.phonopy_files import read_phonopy

        return (read_cells or read_phonopy)(content, paths)
    if len(paths) > 1:
        raise InputError(f"{paths[1]}: stated values are read from one file. Put them all in {paths[0].name}.")
    return stated_values(content, str(paths[0]))


def _mapping_in(path: Path) -> dict[str, Any]:
    import yaml

    from pygnep.formats.plain_yaml import load_yaml

    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        # An alias can stand for more than any memory holds, and phonopy writes none.
        if re.search(r"(^|[\s\[{,])\*[\w-]", re.sub(r"#.*|\"[^\"\n]*\"", "", text)) or "[" * 50 in "".join(
            text.split()
        ):
            raise InputError(f"{path}: aliases and deep nesting are not read. Write the values out.") from None
        try:
            # phonopy's own loader would run code that the file names.
            content = load_yaml(text.expandtabs(4))
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            raise InputError(
                f"{path}{f', line {mark.line + 1}' if mark else ''}: neither JSON nor YAML. "
                "Check the indentation, brackets and commas."
            ) from None
    if not isinstance(content, dict) or not content:
        raise InputError(f"{path}: there are no values in it. Write lines such as 'c11: 153.3'.")
    return content
