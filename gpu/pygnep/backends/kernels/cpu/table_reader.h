// Fills blocks from a pair table.
#pragma once

#include "block.h"

namespace gnep {

// An atom of the frames in hand: its row in the pair table, and its frame among them.
struct AtomRef {
    std::int64_t row;
    int frame;
};

template <class S>
class TableReader {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;

public:
    TableReader(const Shape& shape, const Pairs<S>& pairs, const AtomRef* refs, bool training)
        : shape(shape), pairs(pairs), refs(refs), training(training) {}

    void read(Block<S>& b, const int* members, int count) {
        b.seat(pairs.types[refs[members[0]].row], members, count);
        b.slot_count = 0, b.shells.clear();
        for (int seat = 0; seat < count; ++seat) {
            b.frames[seat] = refs[members[seat]].frame;
            bounds[seat] = pairs.bounds + 2 * shape.types * refs[members[seat]].row;
        }
        for (int first = 0; first < shape.types; first += width) read_group(b, first, std::min(width, shape.types - first));
        for (int s = 0; s < b.slot_count; ++s) b.slots[s].normalise();
    }

    // The atoms of a block lie all over a large table, where the processor cannot guess the next one.
    void announce(const int* members, int count) const {
        for (int i = 0; i < count; ++i) {
            const std::int64_t* at = pairs.bounds + 2 * shape.types * refs[members[i]].row;
            const std::int64_t first = at[0], size = at[2 * shape.types] - first;
            prefetch(pairs.vectors + 3 * first, 3 * size), prefetch(pairs.neighbor + first, size);
        }
    }

private:
    void read_group(Block<S>& b, int first, int types) {
        int radial[width] = {}, inner[width] = {}, inner_of[width], all = 0, all_inner = 0;
        for (int seat = 0; seat < b.size; ++seat) {
            const std::int64_t* at = bounds[seat] + 2 * first;
            int sum = 0;
            for (int kind = 0; kind < types; ++kind) {
                const int close = int(at[2 * kind + 1] - at[2 * kind]);
                radial[kind] = std::max(radial[kind], int(at[2 * kind + 2] - at[2 * kind]));
                inner[kind] = std::max(inner[kind], close), sum += close;
            }
            inner_of[seat] = sum, all_inner = std::max(all_inner, sum), all = std::max(all, int(at[2 * types] - at[0]));
        }
        Census apart, mixed;
        for (int kind = 0; kind < types; ++kind) apart.add(b.slots_for(radial[kind]), b.slots_for(inner[kind]));
        mixed.add(b.slots_for(all), b.slots_for(all_inner));
        if (cheaper_mixed(shape, apart, mixed, training)) return fill_mixed(b, open(b, first, true, all, all_inner), first, types, inner_of);
        for (int kind = 0; kind < types; ++kind)
            if (radial[kind]) fill(b, open(b, first + kind, false, radial[kind], inner[kind]), first + kind);
    }

    // Adds a shell that is all padding.
    static Slot<S>* open(Block<S>& b, int type, bool mixed, int pairs, int inner_pairs) {
        const int count = b.slots_for(pairs);
        Slot<S>* const slots = b.room_for(count);
        b.shells.push_back({type, mixed, b.slot_count, count, b.slots_for(inner_pairs)});
        b.slot_count += count;
        for (Slot<S>* slot = slots; slot < slots + count; ++slot) {
            slot->u = {V{} + S(far_away), V{}, V{}};
            if (mixed) slot->kind = Indices<S>{};
            std::copy_n(b.atoms, width, slot->neighbor);
        }
        return slots;
    }

    static GNEP_INLINE void put(Slot<S>& slot, int lane, const S* vector, int neighbor) {
        scalars<S>(&slot.u.x)[lane] = vector[0], scalars<S>(&slot.u.y)[lane] = vector[1], scalars<S>(&slot.u.z)[lane] = vector[2];
        slot.neighbor[lane] = neighbor;
    }

    void fill(const Seating<S> seating, Slot<S>* slots, int type) const {
        const S* const vectors = pairs.vectors;
        const std::int32_t* const neighbor = pairs.neighbor;
        const int copies = 1 << seating.sharing;
        for (int copy = 0; copy < copies; ++copy)
            for (int seat = 0; seat < seating.size; ++seat) {
                const int lane = seating.lane_of(seat, copy), atom = seating.atoms[seat];
                Slot<S>* slot = slots;
                for (std::int64_t p = bounds[seat][2 * type] + copy, end = bounds[seat][2 * type + 2]; p < end; p += copies)
                    put(*slot++, lane, vectors + 3 * p, atom + neighbor[p]);
            }
    }

    // One loop over an atom's pairs: a loop for each type would be too short for the branch predictor.
    void fill_mixed(const Seating<S> seating, Slot<S>* slots, int first, int types, const int* inner_of) const {
        const S* const vectors = pairs.vectors;
        const std::int32_t* const neighbor = pairs.neighbor;
        for (int seat = 0; seat < seating.size; ++seat) {
            const std::int64_t* at = bounds[seat];
            const int atom = seating.atoms[seat];
            const std::int32_t* type_of = pairs.types + refs[atom].row;
            int next_inner = 0, next_outer = inner_of[seat];
            for (std::int64_t p = at[2 * first], end = at[2 * (first + types)]; p < end; ++p) {
                const int type = type_of[neighbor[p]], is_inner = p < at[2 * type + 1];
                const int place = is_inner ? next_inner : next_outer, lane = seating.lane_of(seat, place);
                next_inner += is_inner, next_outer += 1 - is_inner;
                Slot<S>& slot = slots[seating.slot_of(place)];
                put(slot, lane, vectors + 3 * p, atom + neighbor[p]);
                slot.kind[lane] = type - first;
            }
        }
    }

    const Shape& shape;
    const Pairs<S>& pairs;
    const AtomRef* const refs;
    const bool training;
    const std::int64_t* bounds[width];
};

}  // namespace gnep
