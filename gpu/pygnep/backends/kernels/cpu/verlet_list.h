// The neighbour list of a cell that moves, laid out as the blocks will want it.
//
// It keeps each pair's vector at the time of the search. Later vectors follow from the strain since then and from what
// the two atoms have moved besides, which is small enough for single precision in a cell of any size. Each lane is
// sorted by distance, so the slots with no pair inside the cutoff can simply be skipped.
#pragma once

#include <memory>

#include "block.h"
#include "point_grid.h"

namespace gnep {

template <class S>
struct ListedSlot {
    Vec3<Lanes<S>> vector;
    std::int32_t neighbor[lane_count<S>];
};

template <class S>
struct ListedBlock : Seating<S> {
    int first_shell, end_shell;
};

// The blocks of a run of atoms of one type, which lie close together. Atoms are known by their rank in the list's order.
template <class S>
struct Tile {
    static constexpr int most_atoms = 256;

    int type, first, size;
    std::vector<ListedBlock<S>> blocks;
    std::vector<Shell> shells;
    std::vector<ListedSlot<S>> slots;
    std::vector<S> shortest;  // of each slot's pairs
};

struct Neighbor {
    const Point& position;
    int rank, type;
};

// What one thread needs to list tiles. A search has the model's `shape`, a `reach`, and three functions:
// `point(rank)` is an atom's position, `find_near(rank, near)` fills `near` with a key for each point within reach of
// it and returns their number, and `neighbor(key)` describes such a point.
template <class S>
class TileLister {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>, levels = 64;

public:
    template <class Search>
    void list(const Search& search, Tile<S>& tile) {
        found.clear(), starts.assign(1, 0), keys.clear();
        for (int i = 0; i < tile.size; ++i) keys.push_back({find(search, tile.type, tile.first + i), tile.first + i});
        // Atoms with as many neighbours share a block, which saves padding.
        std::sort(keys.begin(), keys.end());
        tile.blocks.clear(), tile.shells.clear(), slots.clear();
        for (int first = 0; first < tile.size; first += width) {
            int members[width];
            const int count = std::min(width, tile.size - first);
            for (int seat = 0; seat < count; ++seat) members[seat] = keys[first + seat].second;
            ListedBlock<S>& block = tile.blocks.emplace_back();
            block.seat(tile.type, members, count);
            block.first_shell = int(tile.shells.size());
            plan_shells(search.shape, block, tile);
            block.end_shell = int(tile.shells.size());
            fill(block, tile);
        }
        tile.slots.assign(slots.begin(), slots.end());  // which, unlike growing, takes no spare memory
        tile.shortest.resize(slots.size());
        for (std::size_t s = 0; s < slots.size(); ++s) tile.shortest[s] = std::sqrt(lane_min<S>(dot(slots[s].vector, slots[s].vector)));
    }

private:
    struct Found {
        S vector[3];
        std::int32_t rank, type;
        std::uint8_t level, is_inner;
    };

    // Appends an atom's neighbours, roughly by distance, and returns how many are inside the angular cutoff.
    template <class Search>
    int find(const Search& search, int type, int own_rank) {
        const int count = search.find_near(own_rank, near);
        const Point centre = search.point(own_rank);
        const double* cutoffs = &search.shape.angular_cutoff[type * search.shape.types];
        const double per_level = (levels - 1) / (search.reach * search.reach);
        if (int(unsorted.size()) < count) unsorted.resize(count);
        int next[levels + 1] = {}, inner = 0;
        for (int i = 0; i < count; ++i) {
            const auto [p, rank, other] = search.neighbor(near[i]);
            const double x = p[0] - centre[0], y = p[1] - centre[1], z = p[2] - centre[2], square = x * x + y * y + z * z;
            const int level = int(square * per_level);
            const bool is_inner = square < cutoffs[other] * cutoffs[other];
            unsorted[i] = {{S(x), S(y), S(z)}, rank, other, std::uint8_t(level), is_inner};
            ++next[level + 1], inner += is_inner;
        }
        std::partial_sum(next, next + levels, next);
        found.resize(starts.back() + count);
        Found* const out = found.data() + starts.back();
        for (int i = 0; i < count; ++i) out[next[unsorted[i].level]++] = unsorted[i];
        starts.push_back(starts.back() + count);
        return inner;
    }

    template <class Visit>
    void for_each_found(const Tile<S>& tile, int rank, Visit visit) const {
        for (const Found *f = found.data() + starts[rank - tile.first], *end = found.data() + starts[rank - tile.first + 1]; f < end; ++f) visit(*f);
    }

    // Adds the block's shells, all padding, and notes the shell of each type.
    void plan_shells(const Shape& shape, const Seating<S>& block, Tile<S>& tile) {
        counts.assign(shape.types * width, {}), shell_of.resize(shape.types);
        for (int seat = 0; seat < block.size; ++seat)
            for_each_found(tile, block.atoms[seat], [&](const Found& f) {
                Count& count = counts[f.type * width + seat];
                ++count.all, count.inner += f.is_inner;
            });
        const auto slots_of = [&](int first, int end) {
            Count most{};
            for (int seat = 0; seat < block.size; ++seat) {
                Count sum{};
                for (int type = first; type < end; ++type) sum.all += counts[type * width + seat].all, sum.inner += counts[type * width + seat].inner;
                most = {std::max(most.all, sum.all), std::max(most.inner, sum.inner)};
            }
            return Count{block.slots_for(most.all), block.slots_for(most.inner)};
        };
        ListedSlot<S> padding{{V{} + S(far_away), V{}, V{}}, {}};
        std::copy_n(block.atoms, width, padding.neighbor);
        const auto open = [&](int first, int end, bool mixed) {
            const int count = slots_of(first, end).all;
            if (count == 0) return;
            std::fill(shell_of.begin() + first, shell_of.begin() + end, int(tile.shells.size()));
            tile.shells.push_back({first, mixed, int(slots.size()), count, 0});
            slots.resize(slots.size() + count, padding);
        };
        for (int first = 0; first < shape.types; first += width) {
            const int end = std::min(first + width, shape.types);
            Census apart, mixed;
            for (int type = first; type < end; ++type) {
                const Count count = slots_of(type, type + 1);
                apart.add(count.all, count.inner);
            }
            const Count together = slots_of(first, end);
            mixed.add(together.all, together.inner);
            if (cheaper_mixed(shape, apart, mixed, false)) open(first, end, true);
            else for (int type = first; type < end; ++type) open(type, type + 1, false);
        }
    }

    void fill(const ListedBlock<S> block, const Tile<S>& tile) {
        for (int seat = 0; seat < block.size; ++seat) {
            filled.assign(block.end_shell - block.first_shell, 0);
            for_each_found(tile, block.atoms[seat], [&](const Found& f) {
                const int shell = shell_of[f.type], place = filled[shell - block.first_shell]++, lane = block.lane_of(seat, place);
                ListedSlot<S>& slot = slots[tile.shells[shell].first + block.slot_of(place)];
                scalars<S>(&slot.vector.x)[lane] = f.vector[0], scalars<S>(&slot.vector.y)[lane] = f.vector[1];
                scalars<S>(&slot.vector.z)[lane] = f.vector[2], slot.neighbor[lane] = f.rank;
            });
        }
    }

    struct Count {
        int all, inner;
    };

    std::vector<int> near, starts, shell_of, filled;
    std::vector<Found> unsorted, found;
    std::vector<std::pair<int, int>> keys;
    std::vector<Count> counts;  // [type][seat]
    std::vector<ListedSlot<S>> slots;
};

}  // namespace gnep
