// The unit of work on the CPU: atoms of one type, one to a SIMD lane.
//
// With atoms in the lanes, the pair kernels and the head are all lane-by-lane arithmetic with no shuffles. The price
// is padding: each lane is filled up, with pairs beyond the cutoff, to the longest neighbour list in the block.
#pragma once

#include <algorithm>
#include <vector>

#include "simd.h"
#include "types.h"

namespace gnep {

// An atom of the frames in hand: its row in the pair table, and its frame among them.
struct AtomRef {
    std::int64_t row;
    int frame;
};

// One neighbour of each atom in a block.
template <class S>
struct Slot {
    Vec3<Lanes<S>> u;
    Lanes<S> r, inverse_r;
    std::int32_t neighbor[lane_count<S>];
};

// The slots with neighbours of one type. The first `inner` hold every pair inside the angular cutoff, and `angular`
// is the same number unless the model has no angular terms.
template <class S>
struct Shell {
    int type, first, radial, inner, angular;
    S inverse_radial_cutoff, inverse_angular_cutoff;
};

template <class S>
struct Block {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;

    int type = 0, size = 0, slot_count = 0;
    const int* atoms = nullptr;  // indices among the atoms in hand
    std::vector<Shell<S>> shells;
    std::vector<Slot<S>> slots;

    // What the forward pass leaves for the backward pass.
    std::vector<V> radial_moments, angular_moments;  // A: [type][k] and [type][k][lm]
    std::vector<V> projections;                      // S: [n][lm]
    std::vector<V> inputs, activations, slopes;      // scaled descriptor followed by -1, h, and dE/dq

    explicit Block(const Shape& s)
        : radial_moments(s.types * s.radial_k),
          angular_moments(s.types * s.angular_k * s.harmonics()),
          projections(s.angular_n * s.harmonics()),
          inputs(s.descriptors() + 1),
          activations(s.neurons),
          slopes(s.descriptors()) {}

    void gather(const Shape& shape, const Pairs<S>& pairs, const AtomRef* refs, const int* members, int count) {
        atoms = members, size = count, slot_count = 0;
        type = pairs.types[refs[atoms[0]].row];
        shells.clear();
        for (int other = 0; other < shape.types; ++other) {
            const std::int64_t* bounds[width];
            int radial = 0, angular = 0;
            for (int lane = 0; lane < size; ++lane) {
                const std::int64_t* b = bounds[lane] = pairs.bounds + 2 * (refs[atoms[lane]].row * shape.types + other);
                angular = std::max(angular, int(b[1] - b[0]));
                radial = std::max(radial, int(b[2] - b[0]));
            }
            if (radial == 0) continue;
            const int pair_type = type * shape.types + other;
            shells.push_back({other, slot_count, radial, angular, shape.l_max ? angular : 0,
                              S(1 / shape.radial_cutoff[pair_type]), S(1 / shape.angular_cutoff[pair_type])});
            if (int(slots.size()) < slot_count + radial) slots.resize(slot_count + radial);
            fill(&slots[slot_count], radial, pairs, bounds, S(2 * shape.radial_cutoff[pair_type]));
            slot_count += radial;
        }
    }

private:
    void fill(Slot<S>* first, int count, const Pairs<S>& pairs, const std::int64_t* const* bounds, S far) {
        for (Slot<S>* slot = first; slot < first + count; ++slot) {
            slot->u = {V{} + far, V{}, V{}};
            std::fill_n(slot->neighbor, width, atoms[0]);
        }
        for (int lane = 0; lane < size; ++lane) {
            const std::int64_t begin = bounds[lane][0], end = bounds[lane][2];
            const int atom = atoms[lane];
            const S* vectors = pairs.vectors;
            const std::int32_t* neighbor = pairs.neighbor;
            Slot<S>* slot = first;
            for (std::int64_t p = begin; p < end; ++p, ++slot) {
                scalars<S>(&slot->u.x)[lane] = vectors[3 * p];
                scalars<S>(&slot->u.y)[lane] = vectors[3 * p + 1];
                scalars<S>(&slot->u.z)[lane] = vectors[3 * p + 2];
                slot->neighbor[lane] = atom + neighbor[p];
            }
        }
        for (Slot<S>* slot = first; slot < first + count; ++slot) {
            slot->r = lane_sqrt<S>(dot(slot->u, slot->u));
            const V inverse = slot->inverse_r = S(1) / slot->r;
            slot->u = {slot->u.x * inverse, slot->u.y * inverse, slot->u.z * inverse};
        }
    }
};

}  // namespace gnep
