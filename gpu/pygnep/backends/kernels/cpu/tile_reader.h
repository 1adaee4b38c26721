// Fills blocks from the tiles of a neighbour list, for atoms that have moved since it was made.
#pragma once

#include "verlet_list.h"

namespace gnep {

// What has changed since the search.
template <class S>
struct Motion {
    std::vector<Vec4<S>> moves;  // by rank, and besides the strain; w is the type's lane in its group
    bool strained = false;
    S strain[3][3] = {};
    double shrinkage = 1, approach = 0;  // no listed distance r is now below shrinkage * r - approach
};

template <class S>
class TileReader {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;

public:
    double range = 0;  // the longest distance that matters

    explicit TileReader(const Shape& shape) : shape(shape) {}

    // `first_rank` has the rank at which each type starts, and then their end. `limits` has a distance for each pair of types.
    void set_ranges(const std::vector<int>& first_rank, const double* limits) {
        type_ranges.assign(shape.types * shape.types, {}), group_ranges.assign(shape.types * groups(), {});
        limit_squares.assign(group_ranges.size(), V{});
        range = 0;
        const auto present = [&](int type) { return first_rank[type + 1] > first_rank[type]; };
        for (int centre = 0; centre < shape.types; ++centre)
            for (int other = 0; other < shape.types && present(centre); ++other) {
                if (!present(other)) continue;
                const int pair = centre * shape.types + other, group = centre * groups() + other / width;
                const double radial = std::max(shape.radial_cutoff[pair], limits[pair]);
                const Ranges own = type_ranges[pair] = {S(radial), S(shape.angular_cutoff[pair])};
                group_ranges[group] = {std::max(group_ranges[group].radial, own.radial), std::max(group_ranges[group].angular, own.angular)};
                limit_squares[group][other % width] = S(limits[pair] * limits[pair]);
                range = std::max(range, radial);
            }
    }

    // Fills a block with the present pair vectors. Returns whether any is shorter than its limit.
    bool measure(const Tile<S>& tile, const ListedBlock<S>& block, const Motion<S>& motion, Block<S>& b) const {
        static_cast<Seating<S>&>(b) = block;
        b.slot_count = 0, b.shells.clear();
        V own[4], other[4];
        const Vec4<S>* const moved = motion.moves.data();
        const auto& strain = motion.strain;
        gather(moved, block.atoms, own);
        unsigned too_close = 0;
        for (int index = block.first_shell; index < block.end_shell; ++index) {
            const Shell shell = tile.shells[index];
            const int group = b.type * groups() + shell.type / width;
            const Ranges ranges = shell.mixed ? group_ranges[group] : type_ranges[b.type * shape.types + shell.type];
            const S out_of_range = S((ranges.radial + motion.approach) / motion.shrinkage);
            const V limits = limit_squares[group];
            Slot<S>* const slots = b.room_for(shell.radial);
            int radial = 0, inner = 0;
            for (int s = shell.first; s < shell.first + shell.radial; ++s) {
                if (tile.shortest[s] > out_of_range) continue;
                const ListedSlot<S>& listed_slot = tile.slots[s];
                const Vec3<V> v = listed_slot.vector;
                gather(moved, listed_slot.neighbor, other);
                Vec3<V> change{other[0] - own[0], other[1] - own[1], other[2] - own[2]};
                if (motion.strained) {
                    change.x += v.x * strain[0][0] + v.y * strain[1][0] + v.z * strain[2][0];
                    change.y += v.x * strain[0][1] + v.y * strain[1][1] + v.z * strain[2][1];
                    change.z += v.x * strain[0][2] + v.y * strain[1][2] + v.z * strain[2][2];
                }
                const Vec3<V> now{v.x + change.x, v.y + change.y, v.z + change.z};
                const Indices<S> kind = __builtin_convertvector(other[3], Indices<S>);
                const V square = dot(now, now);
                Slot<S>& slot = slots[radial];
                slot.u = now, slot.kind = kind;
                std::copy_n(listed_slot.neighbor, width, slot.neighbor);
                too_close |= lanes_below<S>(square - look_up(limits, kind), 0);
                radial += lanes_below<S>(square, ranges.radial * ranges.radial) != 0;
                inner = lanes_below<S>(square, ranges.angular * ranges.angular) ? radial : inner;
            }
            if (radial) b.shells.push_back({shell.type, shell.mixed, b.slot_count, radial, inner});
            b.slot_count += radial;
        }
        for (int s = 0; s < b.slot_count; ++s) b.slots[s].normalise();
        return too_close;
    }

private:
    // Of a centre type and a shell.
    struct Ranges {
        S radial = 0, angular = 0;
    };

    int groups() const { return vectors_for<S>(shape.types); }

    const Shape& shape;
    std::vector<Ranges> type_ranges, group_ranges;
    std::vector<V> limit_squares;  // for each centre type and group, with the group's types in the lanes
};

}  // namespace gnep
