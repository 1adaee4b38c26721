"""The table of checks. A check's key is its name in campaign files, ports and the report's sections."""

from collections.abc import Mapping
from typing import Any

from pydantic import create_model, field_validator

from pygnep.formats.settings import Settings
from pygnep.model import Architecture
from pygnep.structures.cells import is_same_structure
from pygnep.validation import stability
from pygnep.validation.accuracy import AccuracyTolerances
from pygnep.validation.check import Case, CaseCheck, Check, Sample
from pygnep.validation.conductivity import Conductivity
from pygnep.validation.diffusion import Diffusion
from pygnep.validation.elastic import Elastic
from pygnep.validation.eos import Eos
from pygnep.validation.expansion import Expansion
from pygnep.validation.md_frames import MdFrames
from pygnep.validation.melting import Melting
from pygnep.validation.phonons import Phonons
from pygnep.validation.rdf import Rdf
from pygnep.validation.stability import Stability, StabilitySettings
from pygnep.validation.surfaces import Surfaces
from pygnep.validation.tasks import Simulate
from pygnep.validation.vacancies import Vacancies

MD_FRAMES, STABILITY = "md_frames", "stability"

CHECKS: dict[str, Check[Any]] = {
    "eos": Eos(),
    "rdf": Rdf(),
    "elastic": Elastic(),
    "phonons": Phonons(),
    "vacancies": Vacancies(),
    "surfaces": Surfaces(),
    MD_FRAMES: MdFrames(),
    "conductivity": Conductivity(),
    "expansion": Expansion(),
    "melting": Melting(),
    "diffusion": Diffusion(),
    STABILITY: Stability(),
}

CASE_CHECKS = {kind: check for kind, check in CHECKS.items() if isinstance(check, CaseCheck)}
# Pydantic takes the fields of the last base first.
Tolerances: Any = create_model(
    "Tolerances", __base__=(AccuracyTolerances, *(check.tolerances for check in reversed(CHECKS.values())))
)
Cases = Mapping[str, Mapping[str, Case]]
"""The cases of a validation, by kind and name."""


class ValidationSettings(Settings):
    stability: StabilitySettings | None = StabilitySettings()
    """The settings of the MD in a larger cell, or ``false`` to skip it."""
    dimers: bool = True
    """Whether the repulsion at short range is checked."""
    tolerances: Tolerances = Tolerances()
    """The limits within which a check passes."""

    @field_validator("stability", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        return None if value is False else {} if value is True or value is None else value


def stability_task(cases: Cases, settings: ValidationSettings, architecture: Architecture, potentials: int) -> Simulate:
    """Returns the job of MD in larger cells and of the dimers, as far as the settings ask for them."""
    dimers = stability.dimer_box(architecture.elements, max(architecture.cutoff_radial)) if settings.dimers else None
    samples = stability_samples(cases) if settings.stability else []
    return Simulate(*stability.plan_stability(samples, settings.stability or StabilitySettings(), dimers, potentials))


def stability_samples(cases: Cases) -> list[Sample]:
    """Returns the distinct structures of the slow checks, which are the harder test, or else those of all checks."""
    kinds = [kind for kind in CASE_CHECKS if cases.get(kind)]
    hardest = [kind for kind in kinds if CASE_CHECKS[kind].is_slow] or kinds
    samples: dict[str, Sample] = {}
    for kind in hardest:
        # Several checks often look at one crystal, which is run once.
        earlier = list(samples.values())
        for name in sorted(cases[kind]):
            sample = CASE_CHECKS[kind].sample(f"{name} ({kind})" if name in samples else name, cases[kind][name])
            if not any(_covers(other, sample) for other in earlier):
                samples[sample.name] = sample
    return list(samples.values())


def _covers(first: Sample, second: Sample) -> bool:
    """Says whether the first sample tests the second's structure at its pressure, and at least as hot."""
    return (
        first.first >= second.first
        and first.pressure == second.pressure
        and is_same_structure(first.frame, second.frame)
    )
