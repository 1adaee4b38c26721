// The unit of work on the CPU: atoms of one type, one to a SIMD lane.
//
// With atoms in the lanes, the pair kernels and the head are all lane-by-lane arithmetic with no shuffles. The price
// is padding: each lane is filled up, with pairs beyond the cutoff, to the longest neighbour list in the block.
#pragma once

#include <algorithm>
#include <vector>

#include "shuffles.h"
#include "types.h"

namespace gnep {

constexpr double far_away = 1000;  // angstrom: the length of a pair that is only padding

// One neighbour of each atom in a block.
template <class S>
struct Slot {
    Vec3<Lanes<S>> u;
    Lanes<S> r, inverse_r;
    Indices<S> kind;  // in a mixed shell, the neighbour's type less the shell's
    std::int32_t neighbor[lane_count<S>];

    GNEP_INLINE Vec3<Lanes<S>> along(Lanes<S> length) const { return {length * u.x, length * u.y, length * u.z}; }

    // Makes a direction and a length of the pair vector in u.
    GNEP_INLINE void normalise() {
        r = lane_sqrt<S>(dot(u, u));
        inverse_r = S(1) / r;
        u = {u.x * inverse_r, u.y * inverse_r, u.z * inverse_r};
    }
};

// The slots with neighbours of one type or, in a mixed shell, of a group: as many types from `type` on as there are lanes.
// The first `inner` hold every pair inside the angular cutoff.
struct Shell {
    int type;
    bool mixed;
    int first, radial, inner;
    int store = 0;  // where the block keeps its moments or, if it is mixed, its radial functions
};

// Which atom each lane has. An atom of a block that is at most half full has several lanes, which share its pairs.
template <class S>
struct Seating {
    static constexpr int width = lane_count<S>;

    int type = 0, size = 0;
    int period = width, sharing = 0;  // lanes that are a period apart have the same atom, and there are 2^sharing of them
    std::int32_t atoms[width];        // a lane without an atom of its own names the first

    void seat(int centre, const int* members, int count) {
        type = centre, size = count, period = width, sharing = 0;
        while (2 * count <= period && sharing < 3) period /= 2, ++sharing;
        for (int lane = 0; lane < width; ++lane) atoms[lane] = members[lane % period < count ? lane % period : 0];
    }

    int slots_for(int pairs) const { return (pairs + (1 << sharing) - 1) >> sharing; }
    int slot_of(int pair) const { return pair >> sharing; }
    int lane_of(int seat, int pair) const { return seat + (pair & ((1 << sharing) - 1)) * period; }

    // Gives all the lanes of an atom the sum over them.
    void join(Lanes<S>* values, int count) const {
        for (int distance = period; distance < width; distance *= 2) {
            const Indices<S> partner = lane_numbers<S>() ^ distance;
            for (int i = 0; i < count; ++i) values[i] += look_up(values[i], partner);
        }
    }

    // Zero but in the first lane of each atom.
    GNEP_INLINE Lanes<S> once(Lanes<S> v) const { return lane_numbers<S>() < size ? v : Lanes<S>{}; }
};

template <class S>
struct Block : Seating<S> {
    using V = Lanes<S>;

    int frames[lane_count<S>] = {};
    int slot_count = 0;
    std::vector<Shell> shells;
    std::vector<Slot<S>> slots;

    // What the forward pass leaves for the backward pass.
    std::vector<V> stores;                       // for each shell A[k] and A[k][lm], or the radial functions of its slots
    std::vector<V> projections;                  // S: [n][lm]
    std::vector<V> inputs, activations, slopes;  // scaled descriptor followed by -1, h, and dE/dq

    explicit Block(const Shape& s)
        : projections(s.angular_n * s.harmonics()), inputs(s.descriptors() + 1), activations(s.neurons), slopes(s.descriptors()) {}

    Slot<S>* room_for(int count) {
        if (int(slots.size()) < slot_count + count) slots.resize(slot_count + count);
        return slots.data() + slot_count;
    }
};

// The derivatives by the radial descriptor q and by S, from which those by the coefficients follow.
template <class V>
struct Sensitivities {
    const V *loss_by_q, *loss_by_s, *energy_by_q, *energy_by_s;
};

// The slots that the neighbours of a group of types would take.
struct Census {
    int shells = 0, inner_shells = 0, radial = 0, inner = 0;

    void add(int radial_slots, int inner_slots) {
        shells += radial_slots > 0, inner_shells += inner_slots > 0, radial += radial_slots, inner += inner_slots;
    }
};

// A shell for each type costs its padding and its tables; a mixed one costs more for each slot. In vector operations.
inline bool cheaper_mixed(const Shape& s, const Census& apart, const Census& mixed, bool training) {
    if (vector_bytes < 32 || apart.shells < 2) return false;  // narrower sets have no quick look_up
    const int lm = s.harmonics(), kr = s.radial_k, ka = s.angular_k, nr = s.radial_n, na = s.angular_n;
    const double t = training;
    const double cost_apart = apart.radial * (120 + (14 + 8 * t) * kr) + apart.shells * (2 + 8 * t) * kr * nr +
                              apart.inner * ((13 + 11 * t) * lm + (14 + 8 * t + (3 + 2 * t) * lm) * ka) +
                              apart.inner_shells * (2 + 3 * t) * ka * na * lm;
    const double cost_mixed = mixed.radial * (120 + (8 + 60 * t + 3 * nr) * kr) +
                              mixed.inner * ((13 + 21 * t + (3 + 5 * t) * na) * lm + (8 + 70 * t + 3 * na) * ka);
    return cost_mixed < cost_apart;
}

}  // namespace gnep
