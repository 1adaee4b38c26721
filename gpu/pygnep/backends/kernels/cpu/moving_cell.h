// The forces in one cell, again and again as its atoms and its vectors move.
//
// Atoms are ranked by type and then by place. Each thread lists and evaluates a fixed run of them, and adds forces to
// an array of its own, so a given thread count always sums in the same order.
#pragma once

#include "pool.h"
#include "verlet_list.h"
#include "worker.h"

namespace gnep {

template <class S>
class MovingCell {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;
    static constexpr int tile_size = 256, page_size = 64;                   // atoms
    static constexpr int blocks_for_a_thread = 3, atoms_for_a_thread = 2048;  // the least that repay waking one
    static constexpr double largest_strain = 0.2;

public:
    struct Totals : FrameValues<double> {
        bool too_close;  // whether a pair is nearer than its limit
    };

    int searches = 0;

    MovingCell(const Shape& shape, const Weights<S>& weights, int threads, double skin) : shape(shape), weights(weights), threads(threads), skin(skin) {}
    MovingCell(const MovingCell&) = delete;

    int size() const { return int(types.size()); }
    int type_count() const { return shape.types; }

    // `limits` has a distance for each pair of types.
    void set_atoms(const std::int32_t* atom_types, int atoms, Periodic is_periodic, const double* limits) {
        types.assign(atom_types, atom_types + atoms), periodic = is_periodic, listed = false;
        first_rank.assign(shape.types + 1, 0);
        for (const int type : types) ++first_rank[type + 1];
        std::partial_sum(first_rank.begin(), first_rank.end(), first_rank.begin());
        set_ranges(limits);
        deal_tiles();
        atom_of_rank.resize(atoms), start.resize(atoms), moves.resize(atoms);
    }

    // Writes the forces and, unless it is null, each atom's energy.
    Totals evaluate(const Point* positions, const Matrix& cell, Point* forces, double* energies) {
        if (!listed || !follow(positions, cell)) search(positions, cell);
        pool.run(active, [&](int thread) { evaluate_tiles(*teams[thread], energies); });
        share_out(pages(), page_size, [&](int, int first, int end) { collect_forces(first, end, forces); });
        Totals totals{};
        for (int thread = 0; thread < active; ++thread) totals += teams[thread]->totals, totals.too_close |= teams[thread]->too_close;
        return totals;
    }

    // Calls visit(part, first, end) for parts of a light loop over items of so many atoms. Returns the number of parts.
    template <class Visit>
    int share_out(int items, int atoms_each, Visit visit) {
        const int parts = int(std::clamp<std::int64_t>(std::int64_t(items) * atoms_each / atoms_for_a_thread, 1, threads));
        const auto edge = [&](int part) { return int(std::int64_t(items) * part / parts); };
        if (parts == 1) visit(0, 0, items);
        else pool.run(parts, [&](int part) { visit(part, edge(part), edge(part + 1)); });
        return parts;
    }

    int most_parts() const { return threads; }

private:
    struct Team {
        Worker<S> worker;
        Block<S> block;
        TileLister<S> lister;
        std::vector<Tile<S>> tiles;
        std::unique_ptr<Vec4<S>[]> forces;  // of all atoms, but only the pages that it touches ever take memory
        std::vector<char> touches;
        FrameValues<double> totals;
        bool too_close;

        explicit Team(const Shape& shape) : worker(shape), block(shape) {}
    };

    // Of a centre type and a shell.
    struct Ranges {
        S radial = 0, angular = 0;
    };

    int pages() const { return (size() + page_size - 1) / page_size; }
    int groups() const { return vectors_for<S>(shape.types); }

    void set_ranges(const double* limits) {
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

    // Gives each thread the same number of blocks.
    void deal_tiles() {
        std::int64_t blocks = 0, dealt = 0;
        for (int type = 0; type < shape.types; ++type) blocks += vectors_for<S>(first_rank[type + 1] - first_rank[type]);
        active = int(std::clamp<std::int64_t>(blocks / blocks_for_a_thread, 1, threads));
        while (int(teams.size()) < active) teams.push_back(std::make_unique<Team>(shape));
        for (int thread = 0; thread < active; ++thread) {
            teams[thread]->tiles.clear();
            teams[thread]->forces.reset(new Vec4<S>[std::size_t(pages()) * page_size]);
        }
        for (int type = 0; type < shape.types; ++type)
            for (int rank = first_rank[type]; rank < first_rank[type + 1]; rank += width) {
                std::vector<Tile<S>>& tiles = teams[dealt++ * active / blocks]->tiles;
                if (tiles.empty() || tiles.back().type != type || tiles.back().size >= tile_size) tiles.push_back({type, rank, 0, {}, {}, {}, {}});
                tiles.back().size += std::min(width, first_rank[type + 1] - rank);
            }
    }

    void search(const Point* positions, const Matrix& cell) {
        listed = false;
        const PointGrid grid(positions, size(), cell, periodic, range + skin);
        std::vector<int> next = first_rank, rank_of(size());
        for (const int id : grid.ids) {
            if (id >= size()) continue;
            const int rank = rank_of[id] = next[types[id]]++;
            atom_of_rank[rank] = id, start[rank] = positions[id], moves[rank] = {0, 0, 0, S(types[id] % width)};
        }
        std::vector<std::array<int, 2>> rank_and_type(grid.ids.size());
        for (std::size_t i = 0; i < grid.ids.size(); ++i) {
            const int owner = grid.owners[grid.ids[i]];
            rank_and_type[i] = {rank_of[owner], types[owner]};
        }
        pool.run(active, [&](int thread) {
            Team& team = *teams[thread];
            team.touches.assign(pages(), active == 1);
            for (Tile<S>& tile : team.tiles) {
                team.lister.list({shape, grid, atom_of_rank.data(), rank_and_type.data(), range + skin}, tile);
                if (active == 1) continue;
                char* const touches = team.touches.data();
                for (int rank = tile.first; rank < tile.first + tile.size; ++rank) touches[rank / page_size] = true;
                for (const ListedSlot<S>& slot : tile.slots)
                    for (const unsigned rank : slot.neighbor) touches[rank / page_size] = true;
            }
        });
        start_cell = cell, strained = false, shrinkage = 1, approach = 0, listed = true, ++searches;
    }

    // Finds the strain and the atoms' own moves since the search. False if an unlisted pair could have come into range.
    bool follow(const Point* positions, const Matrix& cell) {
        strained = cell != start_cell;
        if (strained && periodic != Periodic{true, true, true}) return false;
        const Matrix deformation = strained ? inverse(start_cell) * cell : identity, metric = deformation * transposed(deformation);
        double least = INFINITY;  // eigenvalue of the metric, bounded by Gershgorin's discs
        for (int i = 0; i < 3; ++i) {
            least = std::min(least, metric[i][i] - std::abs(metric[i][(i + 1) % 3]) - std::abs(metric[i][(i + 2) % 3]));
            for (int j = 0; j < 3; ++j) {
                strain[i][j] = S(deformation[i][j] - identity[i][j]);
                if (!(std::abs(strain[i][j]) < largest_strain)) return false;
            }
        }
        shrinkage = std::sqrt(std::max(least, 0.0));

        farthest.resize(threads);
        const int parts = share_out(size(), 1, [&](int part, int first, int end) {
            double largest = 0, sum = 0;
            for (int rank = first; rank < end; ++rank) {
                const Point &now = positions[atom_of_rank[rank]], carried = strained ? start[rank] * deformation : start[rank];
                const double x = now[0] - carried[0], y = now[1] - carried[1], z = now[2] - carried[2], square = x * x + y * y + z * z;
                moves[rank].x = S(x), moves[rank].y = S(y), moves[rank].z = S(z);
                largest = std::max(largest, square), sum += square;
            }
            farthest[part] = std::isnan(sum) ? INFINITY : largest;
        });
        approach = 2 * std::sqrt(*std::max_element(farthest.begin(), farthest.begin() + parts));
        return shrinkage * (range + skin) - approach >= range;
    }

    void evaluate_tiles(Team& team, double* energies) {
        for (int page = 0; page < pages(); ++page)
            if (team.touches[page]) std::fill_n(&team.forces[std::size_t(page) * page_size], page_size, Vec4<S>{});
        team.totals = {}, team.too_close = false;
        Block<S>& b = team.block;
        for (const Tile<S>& tile : team.tiles)
            for (const ListedBlock<S>& block : tile.blocks) {
                team.too_close |= measure(tile, block, b);
                const V energy = team.worker.forward(b, weights, true, {team.forces.get(), &team.totals});
                for (int lane = 0; energies && lane < b.size; ++lane) energies[atom_of_rank[b.atoms[lane]]] = energy[lane];
            }
    }

    // Fills a block with the present pair vectors. Returns whether any is shorter than its limit.
    bool measure(const Tile<S>& tile, const ListedBlock<S>& block, Block<S>& b) const {
        static_cast<Seating<S>&>(b) = block;
        b.slot_count = 0, b.shells.clear();
        V own[4], other[4];
        const Vec4<S>* const moved = moves.data();
        gather(moved, block.atoms, own);
        unsigned too_close = 0;
        for (int index = block.first_shell; index < block.end_shell; ++index) {
            const Shell shell = tile.shells[index];
            const int group = b.type * groups() + shell.type / width;
            const Ranges ranges = shell.mixed ? group_ranges[group] : type_ranges[b.type * shape.types + shell.type];
            const S out_of_range = S((ranges.radial + approach) / shrinkage);
            const V limits = limit_squares[group];
            Slot<S>* const slots = b.room_for(shell.radial);
            int radial = 0, inner = 0;
            for (int s = shell.first; s < shell.first + shell.radial; ++s) {
                if (tile.shortest[s] > out_of_range) continue;
                const ListedSlot<S>& listed_slot = tile.slots[s];
                const Vec3<V> v = listed_slot.vector;
                gather(moved, listed_slot.neighbor, other);
                Vec3<V> change{other[0] - own[0], other[1] - own[1], other[2] - own[2]};
                if (strained) {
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

    void collect_forces(int first_page, int end_page, Point* forces) const {
        for (int page = first_page; page < end_page; ++page) {
            const int first = page * page_size;
            Vec4<S> sums[page_size] = {};
            for (int thread = 0; thread < active; ++thread) {
                if (!teams[thread]->touches[page]) continue;
                const Vec4<S>* part = &teams[thread]->forces[first];
                for (int i = 0; i < page_size; ++i) sums[i].x += part[i].x, sums[i].y += part[i].y, sums[i].z += part[i].z, sums[i].w += part[i].w;
            }
            for (int i = 0; i < std::min(page_size, size() - first); ++i) forces[atom_of_rank[first + i]] = {sums[i].x, sums[i].y, sums[i].z};
        }
    }

    const Shape shape;
    const Weights<S> weights;
    const int threads;
    const double skin;

    std::vector<int> types, first_rank;  // of each atom, and of each type
    Periodic periodic{};
    double range = 0;
    std::vector<Ranges> type_ranges, group_ranges;
    std::vector<V> limit_squares;  // for each centre type and group, with the group's types in the lanes

    bool listed = false, strained = false;
    std::vector<int> atom_of_rank;
    std::vector<Point> start;
    Matrix start_cell{};
    std::vector<Vec4<S>> moves;  // since the search; w is the type's lane in its group
    S strain[3][3] = {};
    double shrinkage = 1, approach = 0;  // no listed distance r is now below shrinkage * r - approach
    std::vector<double> farthest;

    int active = 1;
    std::vector<std::unique_ptr<Team>> teams;
    Pool pool;
};

}  // namespace gnep
