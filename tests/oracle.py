"""The model and its loss, written the slow and obvious way from the paper's equations.

It shares no code with the product: neighbours come from ASE, the angular terms from Legendre polynomials and Cartesian
tensors, forces from derivatives worked out here, and parameter gradients from complex steps, which are exact to
rounding. There are no moments and no spherical harmonics.
"""

import itertools

import numpy as np
from ase.neighborlist import neighbor_list
from numpy.polynomial import chebyshev, legendre

STEP = 1e-30
EYE = np.eye(3)
MANY_BODY = {
    "222": (-45 / (8 * np.sqrt(14) * np.pi**1.5), ["ab", "bc", "ca"]),
    "1111": (21 / (80 * np.pi**2), ["a", "a", "b", "b"]),
    "112": (3 * np.sqrt(6) / (16 * np.pi**1.5), ["a", "ab", "b"]),
    "123": (-15 / (16 * np.pi**1.5), ["a", "bc", "abc"]),
    "233": (25 * np.sqrt(21) / (32 * np.pi**1.5), ["ab", "acd", "bcd"]),
    "134": (35 * np.sqrt(3) / (32 * np.pi**1.5), ["a", "bcd", "abcd"]),
}


def basis(r, cutoff, count):
    """f_k(r) of Eq. 6, shape (pairs, count). Works for complex r."""
    envelope = np.where(r.real < cutoff, (1 + np.cos(np.pi * r / cutoff)) / 2, 0)
    return (chebyshev.chebvander(2 * (r / cutoff - 1) ** 2 - 1, count - 1) + 1) / 2 * envelope[:, None]


def traceless_power(u, degree):
    """The traceless part of the outer power of each unit vector."""

    def symmetric(subscripts, *tensors):
        axes = "abcd"[:degree]
        orders = ["".join(order) for order in itertools.permutations(axes)]
        return sum(np.einsum(f"{subscripts}->p{order}", *tensors) for order in orders) / len(orders)

    one = np.ones(len(u))
    if degree == 1:
        return u
    if degree == 2:
        return symmetric("pa,pb", u, u) - EYE / 3
    if degree == 3:
        return symmetric("pa,pb,pc", u, u, u) - 3 / 5 * symmetric("pa,bc", u, EYE)
    return (
        symmetric("pa,pb,pc,pd", u, u, u, u)
        - 6 / 7 * symmetric("pa,pb,cd", u, u, EYE)
        + 3 / 35 * symmetric("p,ab,cd", one, EYE, EYE)
    )


def with_gradient(function, vectors):
    """A function of each pair's own vector, and its derivative by that vector in a last axis."""
    slopes = [function(vectors + 1j * STEP * axis).imag / STEP for axis in EYE]
    return function(vectors), np.stack(slopes, axis=-1)


class Neighborhood:
    """Everything about one atom that does not depend on the parameters."""

    def __init__(self, shape, centre, neighbors, neighbor_types, vectors):
        self.shape, self.centre, self.neighbors, self.vectors = shape, centre, neighbors, vectors
        self.types = neighbor_types

        def length(v):
            return np.sqrt((v * v).sum(axis=1))

        def direction(v):
            return v / length(v)[:, None]

        self.bases = []
        for radii, last in zip((shape.cutoff_radial, shape.cutoff_angular), shape.basis_size, strict=True):
            cutoff = (radii[centre] + np.array(radii)[neighbor_types]) / 2
            self.bases.append(with_gradient(lambda v, c=cutoff, k=last + 1: basis(length(v), c, k), vectors))
        u, du = with_gradient(direction, vectors)
        self.legendre = []
        for degree in range(1, shape.l_max + 1):
            polynomial = legendre.Legendre.basis(degree) * (2 * degree + 1) / (4 * np.pi)
            by_first = polynomial.deriv()(u @ u.T)[:, :, None] * np.einsum("kb,jbx->jkx", u, du)
            self.legendre.append((polynomial(u @ u.T), by_first))
        self.powers = {
            degree: with_gradient(lambda v, d=degree: traceless_power(direction(v), d), vectors)
            for degree in {int(digit) for term in shape.many_body for digit in term}
        }

    def radial_functions(self, coefficients, part):
        f, df = self.bases[part]
        c = coefficients[self.centre].reshape(len(self.shape.elements), f.shape[1], -1)[self.types]
        return np.einsum("jk,jkn->jn", f, c), np.einsum("jkx,jkn->jnx", df, c)

    def descriptor(self, blocks):
        """q, and its derivative by each pair vector, shape (entries, pairs, 3)."""
        g, dg = self.radial_functions(blocks.radial, 0)
        q, dq = [g.sum(axis=0)], [dg.transpose(1, 0, 2)]
        g, dg = self.radial_functions(blocks.angular, 1)
        for p, dp in self.legendre:
            q.append(np.einsum("jn,jn->n", g, p @ g))
            dq.append(2 * np.einsum("jnx,jn->njx", dg, p @ g) + 2 * np.einsum("jn,kn,jkx->njx", g, g, dp))
        tensors, tensor_slopes = {}, {}
        for degree, (t, dt) in self.powers.items():
            tensors[degree] = np.einsum("jn,j...->n...", g, t)
            tensor_slopes[degree] = np.einsum("jnx,j...->njx...", dg, t) + np.einsum("jn,j...x->njx...", g, dt)
        for term in self.shape.many_body:
            prefactor, factors = MANY_BODY[term]
            names, operands = ["n" + axes for axes in factors], [tensors[len(axes)] for axes in factors]
            q.append(prefactor * np.einsum(",".join(names) + "->n", *operands))
            dq.append(0)
            for i, axes in enumerate(factors):
                subscripts = ",".join(["njx" + axes, *names[:i], *names[i + 1 :]]) + "->njx"
                dq[-1] += prefactor * np.einsum(subscripts, tensor_slopes[len(axes)], *operands[:i], *operands[i + 1 :])
        return np.concatenate(q), np.concatenate(dq)


class Oracle:
    """The networks of a model on one frame: no element offsets and no ZBL."""

    def __init__(self, model, frame):
        self.model, shape = model, model.architecture
        types = np.array([shape.elements.index(symbol) for symbol in frame.symbols])
        i, j, vectors = neighbor_list("ijD", frame.to_atoms(), max(shape.cutoff_radial))
        self.atoms = [
            Neighborhood(shape, types[a], j[i == a], types[j[i == a]], vectors[i == a]) for a in range(len(frame))
        ]

    def evaluate(self, parameters=None, shift=0):
        """Per-atom energies, forces (Eq. 3) and the 3 x 3 virial (Eq. 4)."""
        parameters = self.model.parameters if parameters is None else parameters
        blocks, scaler = self.model.architecture.blocks(parameters), self.model.scaler
        energies = np.zeros(len(self.atoms), parameters.dtype)
        forces, virial = np.zeros((len(self.atoms), 3), parameters.dtype), np.zeros((3, 3), parameters.dtype)
        for index, atom in enumerate(self.atoms):
            q, dq = atom.descriptor(blocks)
            w0, b0 = blocks.hidden[atom.centre, :-1], blocks.hidden[atom.centre, -1]
            w1, b1 = blocks.output[atom.centre, :-1, 0], blocks.output[atom.centre, -1, 0]
            h = np.tanh((q * scaler - shift) @ w0 - b0)
            energies[index] = h @ w1 - b1
            by_pair = np.einsum("d,djx->jx", scaler * (w0 @ (w1 * (1 - h * h))), dq)
            forces[index] += by_pair.sum(axis=0)
            np.subtract.at(forces, atom.neighbors, by_pair)
            virial -= atom.vectors.T @ by_pair
        return energies, forces, virial


def repulsion(shape, frame):
    """ZBL's energy for each atom, forces and 3 x 3 virial. The typewise radii are those of Si, O and C."""
    zbl, symbols = shape.zbl, frame.symbols
    energies, forces, virial = np.zeros(len(frame)), np.zeros((len(frame), 3)), np.zeros((3, 3))
    unordered = list(itertools.combinations_with_replacement(range(len(shape.elements)), 2))
    for i, j, vector in zip(*neighbor_list("ijD", frame.to_atoms(), max(shape.cutoff_angular)), strict=True):
        a, b = sorted(shape.elements.index(symbols[atom]) for atom in (i, j))
        form = [zbl.inner, zbl.outer, 0.18175, 3.1998, 0.50986, 0.94229, 0.28022, 0.4029, 0.02817, 0.20162]
        if zbl.table:
            form = np.reshape(zbl.table, (-1, 10))[unordered.index((a, b))]
        elif zbl.typewise_factor:
            radii = sum({"Si": 1.04, "O": 0.63, "C": 0.75}[symbols[atom]] for atom in (i, j)) * 4 / 3
            form[:2] = 0, min(zbl.outer, zbl.typewise_factor * radii)
        (inner, outer), (zi, zj), distance = form[:2], frame.numbers[[i, j]], np.linalg.norm(vector)
        if distance >= min(outer, (shape.cutoff_angular[a] + shape.cutoff_angular[b]) / 2):
            continue
        r = distance + 1j * STEP
        screening = np.dot(form[2::2], np.exp(-np.array(form[3::2]) * r * (zi**0.23 + zj**0.23) * 2.134563))
        switch = 1 if distance < inner else (1 + np.cos(np.pi * (r - inner) / (outer - inner))) / 2
        half = 14.399645 * zi * zj / r * screening * switch / 2
        gradient = half.imag / STEP * vector / distance
        energies[i] += half.real
        forces[i] += gradient
        forces[j] -= gradient
        virial -= np.outer(vector, gradient)
    return energies, forces, virial


def six(virial):
    return np.array([virial[0, 0], virial[1, 1], virial[2, 2], virial[0, 1], virial[1, 2], virial[2, 0]])


def paper_loss(oracles, frames, parameters, lambdas):
    """Eq. 9-12. The virial term is the mean over the frames that have one."""
    energy, force, virial = [], [], []
    for oracle, frame in zip(oracles, frames, strict=True):
        energies, forces, predicted_virial = oracle.evaluate(parameters)
        energy.append((energies.sum() - frame.energy) / len(frame))
        force.extend((forces - frame.forces).ravel())
        if frame.virial is not None:
            virial.extend(six(predicted_virial - frame.virial) / len(frame))
    terms = zip(lambdas, (energy, force, virial), strict=True)
    return sum(weight * np.mean(np.array(errors) ** 2) for weight, errors in terms if errors)


def slope(function, parameters, direction):
    """The derivative of a real analytic function along a direction."""
    return function(parameters + 1j * STEP * direction).imag / STEP
