"""Frames are held out of training together with their copies and their neighbours in a trajectory."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from pygnep.errors import InputError
from pygnep.frames import Frame, elements_of
from pygnep.inspection.geometry import first_occurrences, is_condensed
from pygnep.inspection.magnetism import unusual_states
from pygnep.inspection.names import names_of
from pygnep.training.phonon_data import rms_force

_ALIKE = 0.7
"""Two frames whose forces correlate above this count as steps of one trajectory."""
_COMPARED_AT_A_TIME = 2000
_FEWEST_STRETCHES = 20
_CRUSHED_FORCE, _CRUSHED_RATIO = 3.0, 3.0
"""A crushed frame's RMS force is above this many eV/angstrom, and this many times the median of its set."""

Need = tuple[int, bool]
"""A need is an atomic number that training must see, and whether it must be in condensed matter."""


def even_sample(frames: Sequence[Frame], atoms: int) -> Sequence[Frame]:
    """Returns evenly spaced frames with about ``atoms`` atoms at most, and with every element."""
    sample = list(frames[:: -(-sum(map(len, frames)) // atoms)])
    present = {number for frame in sample for number in frame.numbers.tolist()}
    for frame in frames:
        if not present.issuperset(numbers := frame.numbers.tolist()):
            sample.append(frame)
            present.update(numbers)
    return sample


def groups_of(frames: Sequence[Frame], trajectories: bool) -> list[list[int]]:
    """Returns the indices of frames that are held out together: copies and, if asked, stretches of a trajectory."""
    firsts = first_occurrences(frames)
    if trajectories:
        firsts = _stretches(frames)[firsts]
    groups: dict[int, list[int]] = {}
    for index, first in enumerate(firsts.tolist()):
        groups.setdefault(first, []).append(index)
    return list(groups.values())


def _stretches(frames: Sequence[Frame]) -> np.ndarray:
    """Returns the first frame of each frame's stretch. Forces tell stretches apart where positions do not."""
    from scipy.sparse.csgraph import connected_components

    same_atoms: dict[bytes, list[int]] = {}
    for index, frame in enumerate(frames):
        if frame.forces is not None and frame.forces.any():
            same_atoms.setdefault(frame.numbers.tobytes(), []).append(index)
    firsts, longest = np.arange(len(frames)), max(1, int(is_condensed(frames).sum()) // _FEWEST_STRETCHES)
    for members in same_atoms.values():
        for part in np.array_split(members, -(-len(members) // _COMPARED_AT_A_TIME)):
            forces = np.array([np.ravel(frames[index].forces) for index in part])  # type: ignore[arg-type]
            forces /= np.linalg.norm(forces, axis=1, keepdims=True)
            count, labels = connected_components(forces @ forces.T > _ALIKE, directed=False)
            for chain in (part[labels == label] for label in range(count)):
                # One long trajectory has to be cut somewhere.
                for stretch in np.array_split(chain, -(-len(chain) // longest)):
                    firsts[stretch] = stretch[0]
    return firsts


def make_folds(frames: Sequence[Frame], count: int, seed: int) -> list[list[int]]:
    """Returns up to ``count`` separate parts to hold out in turn. Each leaves every element in the rest."""
    groups, folds = groups_of(frames, trajectories=True), []
    order, usual = np.random.default_rng(seed).permutation(len(groups)).tolist(), _is_usual(frames)
    order = [index for index in order if usual[groups[index][0]]]
    for left in range(count, 0, -1):
        taken = _take(frames, groups, order, max(1, round(sum(len(groups[index]) for index in order) / left)))
        order = [index for index in order if index not in taken]
        folds.append(sorted(frame for index in taken for frame in groups[index]))
    return [fold for fold in folds if fold]


def choose_held_out(frames: Sequence[Frame], fraction: float, seed: int, trajectories: bool = False) -> list[int]:
    """Returns the sorted indices of about ``fraction`` of the frames that can be held out, and at least one.

    Copies of a frame go together. The last frames of an element stay, and so do lone atoms, which pin down the
    dissociation limit. A small set may therefore have nothing to spare. With ``trajectories``, which is the split of
    ``architecture auto``, dimers and crushed frames stay too.
    """
    if not (fraction and frames):
        return []
    groups, usual = groups_of(frames, trajectories), _is_usual(frames)
    order = np.random.default_rng(seed).permutation(len(groups)).tolist()
    needs, left = _needs(frames, groups)
    order = [
        index
        for index in order
        if not _is_lone_atom(frames[groups[index][0]])
        and (usual[groups[index][0]] or not trajectories)
        and all(left[need] > 1 for need in needs[index])
    ]
    # A group that is too large to be taken must not raise the share of the others.
    sizes = sorted(len(groups[index]) for index in order)
    while sizes and sizes[-1] > max(2 * round(fraction * sum(sizes)), 2):
        sizes.pop()
    taken = _take(frames, groups, order, max(1, round(fraction * sum(sizes))))
    return sorted(frame for index in taken for frame in groups[index])


def _is_usual(frames: Sequence[Frame]) -> np.ndarray:
    """Marks all but dimers and crushed frames. Those teach the repulsion, and one's error would outweigh all others."""
    forces = np.array([rms_force([frame]) for frame in frames])
    return is_condensed(frames) & (forces <= max(_CRUSHED_FORCE, _CRUSHED_RATIO * float(np.median(forces))))


def _is_lone_atom(frame: Frame) -> bool:
    return len(frame) == 1 and not frame.pbc.any()


def _needs(frames: Sequence[Frame], groups: list[list[int]]) -> tuple[list[set[Need]], Counter[Need]]:
    """Returns the needs that each group meets, and how many groups meet each. Dimers cannot replace the bulk."""
    condensed, needs = is_condensed(frames), []
    for first, *_ in groups:
        numbers = set(frames[first].numbers.tolist())
        needs.append({(number, in_bulk) for number in numbers for in_bulk in (False, bool(condensed[first]))})
    return needs, Counter(need for each in needs for need in each)


def _take(frames: Sequence[Frame], groups: list[list[int]], order: list[int], wanted: int) -> set[int]:
    """Returns the first groups in ``order`` that can be spared, until they have ``wanted`` frames."""
    needs, left = _needs(frames, groups)
    taken, count = set(), 0
    for choice in order:
        if count >= wanted:
            break
        group = groups[choice]
        too_many = count + len(group) > max(2 * wanted, 2)
        if _is_lone_atom(frames[group[0]]) or too_many or any(left[need] == 1 for need in needs[choice]):
            continue
        left.subtract(needs[choice])
        taken.add(choice)
        count += len(group)
    return taken


def frames_to_fit(sets: Mapping[str, Sequence[Frame]]) -> tuple[dict[str, list[Frame]], list[str]]:
    """Returns the sets without the frames that must not be fitted, and notices that say which those are.

    Raises InputError if that would leave a set empty, or training without an element.
    """
    kept, notices = _kept_apart(sets)
    fitted = [*kept.get("train", []), *kept.get("validation", [])]
    if unusual := [fitted[index] for index in unusual_states(fitted)]:
        # A set that is all of such frames stays, since a fit needs it.
        kept = {split: [frame for frame in part if frame not in unusual] or part for split, part in kept.items()}
        notices.append(
            f"Frames with another magnetic moment than similar structures were kept out of training: {len(unusual)} "
            f"({names_of(unusual)})."
        )
    return kept, notices


def _kept_apart(sets: Mapping[str, Sequence[Frame]]) -> tuple[dict[str, list[Frame]], list[str]]:
    """Returns the sets without copies of the frames that another set holds out, and notices of them."""
    kept, notices = {split: list(frames) for split, frames in sets.items()}, list[str]()
    order = [split for split in ("test", "validation", "train") if sets.get(split)]
    if len(order) < 2:
        return kept, notices
    firsts, start = first_occurrences([frame for split in order for frame in sets[split]]), 0
    for place, split in enumerate(order):
        frames, others = sets[split], " or ".join(order[:place])
        kept[split] = [frame for frame, first in zip(frames, firsts[start:], strict=False) if first >= start]
        start += len(frames)
        lost = sorted(set(elements_of(frames)) - set(elements_of(kept[split])))
        if not kept[split] or (lost and split == "train"):
            which = f"with {lost[0]} " if kept[split] else ""
            raise InputError(
                f"Every frame {which}of the {split} set is also in the {others} set, which must not be fitted. "
                f"Give separate frames, or no {others} set."
            )
        if count := len(frames) - len(kept[split]):
            notices.append(f"Copies of {others} frames were kept out of the {split} set: {count}.")
    return kept, notices


def grown_split(
    train: Sequence[Frame],
    validation: Sequence[Frame],
    test: Sequence[Frame],
    new: Sequence[Frame],
    new_validation: Sequence[Frame],
    *,
    fraction: float,
    seed: int,
    trajectories: bool = False,
) -> tuple[list[Frame], list[Frame], int]:
    """Returns the training and validation frames with the new ones added, and how many of those were test frames.

    No frame changes sides, and one that any set holds already is not added again.
    """
    held = [*test, *train, *validation]
    firsts = first_occurrences([*held, *new_validation, *new])[len(held) :]
    for_validation, for_either = firsts[: len(new_validation)], firsts[len(new_validation) :]
    given = [frame for frame, first in zip(new_validation, for_validation, strict=True) if first >= len(held)]
    fresh = [frame for frame, first in zip(new, for_either, strict=True) if first >= len(held) + len(new_validation)]
    held_out = set(choose_held_out(fresh, fraction, seed, trajectories))
    return (
        [*train, *(frame for index, frame in enumerate(fresh) if index not in held_out)],
        [*validation, *given, *(fresh[index] for index in sorted(held_out))],
        int((firsts < len(test)).sum()),
    )
