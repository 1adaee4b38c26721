"""The tables in which ``pygnep properties`` prints the properties at a temperature."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pygnep.wording import table


def thermal_lines(found: Mapping[str, Any]) -> Iterator[str]:
    for kind, lines in (
        ("conductivity", _conductivity),
        ("expansion", _expansion),
        ("melting", _melting),
        ("diffusion", _diffusion),
    ):
        if result := found.get(kind):
            yield ""
            yield from lines(result)


def _table(rows: Sequence[Sequence[object]]) -> list[str]:
    return table(rows, "  ", ["right"] * len(rows[0]))


def _conductivity(result: Mapping[str, Any]) -> Iterator[str]:
    parts = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
    yield "Lattice thermal conductivity in W/m/K, from {cells} supercells of {atoms} atoms".format(**result)
    rows = [
        [f"{temperature:g}", *(f"{round(tensor[i][j], 3) + 0.0:.4g}" for i, j in parts), f"{max(map(max, error)):.2g}"]
        for temperature, tensor, error in zip(result["temperatures"], result["kappa"], result["error"], strict=True)
    ]
    yield from _table([["K", "xx", "yy", "zz", "yz", "xz", "xy", "±"], *rows])
    coarse, fine = (" x ".join(map(str, step["mesh"])) for step in result["meshes"][-2:])
    state = "has converged" if result["converged"] else "has not converged"
    advice = "" if result["converged"] else " Set a finer `mesh`."
    yield f"  The mesh of {fine} {state}: the change from {coarse} is {result['mesh_change']:.1%}.{advice}"
    yield f"  Left out: {', '.join(result['left_out'])}."


def _expansion(result: Mapping[str, Any]) -> Iterator[str]:
    yield "Linear thermal expansion in 1e-6/K, lengths in Å and density in g/cm³"
    axes = ["the liquid"] if result["liquid"] else ["along a", "along b", "along c"]
    rows = [["K", *axes, *([] if result["liquid"] else "abc"), "density", "method"]]
    for n, temperature in enumerate(result["temperatures"]):
        rates = [
            f"{1e6 * result['linear'][n][axis]:.2f} ± {1e6 * result['error'][n][axis]:.2f}" for axis in range(len(axes))
        ]
        lengths = [] if result["liquid"] else [f"{length:.4f}" for length in result["lengths"][n]]
        rows.append([f"{temperature:g}", *rates, *lengths, f"{result['densities'][n]:.4f}", result["methods"][n]])
    yield from _table(rows)


def _melting(result: Mapping[str, Any]) -> Iterator[str]:
    solid, liquid = result["volumes"]
    yield "Melting point at {pressure:g} GPa: {temperature:.0f} ± {error:.0f} K".format(**result)
    yield "  Latent heat: {latent_heat:.4f} ± {latent_heat_error:.4f} eV/atom".format(**result)
    yield f"  Volume: {solid:.3f} Å³/atom in the solid and {liquid:.3f} in the liquid"
    yield "  Two cells of {atoms} atoms held both phases for {time:g} ps each.".format(**result)


def _diffusion(result: Mapping[str, Any]) -> Iterator[str]:
    yield "Diffusion in cm²/s, from {time:g} ps of {atoms} atoms".format(**result)
    rows = [["K", "g/cm³", *result["coefficients"]]]
    for temperature, density, own in zip(result["temperatures"], result["densities"], result["model"], strict=True):
        cells = (
            "{coefficient:.2e} ± {error:.1e}".format(**each) if each["coefficient"] else "too few hops"
            for each in own.values()
        )
        rows.append([f"{temperature:g}", f"{density:.4f}", *cells])
    yield from _table(rows)
    for element, law in result["activation"].items():
        yield f"  Activation energy of {element}: {law['energy']:.3f} ± {law['error']:.3f} eV"
