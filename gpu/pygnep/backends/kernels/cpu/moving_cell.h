// The forces in one cell, again and again as its atoms and its vectors move.
//
// Atoms are ranked by type and then by place. A share is a fixed run of them, with an array of its own for the forces.
// Any thread may list or evaluate it, and a given thread count still always sums in the same order.
#pragma once

#include "pool.h"
#include "tile_reader.h"
#include "worker.h"

namespace gnep {

template <class S>
class MovingCell {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;
    static constexpr int page_size = 64;                                      // atoms
    static constexpr int blocks_for_a_thread = 3, atoms_for_a_thread = 2048;  // the least that repay waking one
    static constexpr int most_shares_of_a_thread = 6, blocks_for_a_share = 8;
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
        reader.set_ranges(first_rank, limits);
        deal_tiles();
        atom_of_rank.resize(atoms), start.resize(atoms), motion.moves.resize(atoms);
    }

    // Writes the forces and, unless it is null, each atom's energy.
    Totals evaluate(const Point* positions, const Matrix& cell, Point* forces, double* energies) {
        if (!listed || !follow(positions, cell)) search(positions, cell);
        for_each_share([&](Team& team, Share& share) { evaluate_tiles(team, share, energies); });
        share_out(pages(), page_size, [&](int, int first, int end) { collect_forces(first, end, forces); });
        Totals totals{};
        for (const Share& share : shares) totals += share.totals, totals.too_close |= share.too_close;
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

        explicit Team(const Shape& shape) : worker(shape), block(shape) {}
    };

    struct alignas(64) Share {
        std::vector<Tile<S>> tiles;
        std::unique_ptr<Vec4<S>[]> forces;  // of all atoms, but only the pages that it touches ever take memory
        std::vector<char> touches;
        FrameValues<double> totals;
        bool too_close;
    };

    struct GridSearch {
        const Shape& shape;
        const PointGrid& grid;
        const int* atom_of_rank;
        const std::array<int, 2>* rank_and_type;  // of each sorted point's owner
        double reach;

        Point point(int rank) const { return grid.point(atom_of_rank[rank]); }
        int find_near(int rank, std::vector<int>& near) const { return grid.find_near(atom_of_rank[rank], near); }
        Neighbor neighbor(int place) const { return {grid.sorted[place], rank_and_type[place][0], rank_and_type[place][1]}; }
    };

    int pages() const { return (size() + page_size - 1) / page_size; }

    template <class Visit>
    void for_each_share(Visit visit) {
        pool.deal(active, int(shares.size()) / active, [&](int thread, int share) { visit(*teams[thread], shares[share]); });
    }

    // Gives each thread the same number of blocks, in shares that shrink, so that all threads end at about the same time.
    void deal_tiles() {
        std::int64_t blocks = 0, dealt = 0;
        for (int type = 0; type < shape.types; ++type) blocks += vectors_for<S>(first_rank[type + 1] - first_rank[type]);
        active = int(std::clamp<std::int64_t>(blocks / blocks_for_a_thread, 1, threads));
        while (int(teams.size()) < active) teams.push_back(std::make_unique<Team>(shape));
        const int each = active == 1 ? 1 : int(std::clamp<std::int64_t>(blocks / active / blocks_for_a_share, 1, most_shares_of_a_thread));
        shares.clear(), shares.resize(active * each);
        for (Share& share : shares) share.forces.reset(new Vec4<S>[std::size_t(pages()) * page_size]);
        for (int type = 0; type < shape.types; ++type)
            for (int rank = first_rank[type]; rank < first_rank[type + 1]; rank += width) {
                const std::int64_t thread = dealt * active / blocks, along = dealt++ * active % blocks;
                const int own = std::min(int(each * (1 - std::sqrt(1 - double(along) / double(blocks)))), each - 1);
                std::vector<Tile<S>>& tiles = shares[thread * each + own].tiles;
                if (tiles.empty() || tiles.back().type != type || tiles.back().size >= Tile<S>::most_atoms) tiles.push_back({type, rank, 0, {}, {}, {}, {}});
                tiles.back().size += std::min(width, first_rank[type + 1] - rank);
            }
    }

    void search(const Point* positions, const Matrix& cell) {
        listed = false;
        const PointGrid grid(positions, size(), cell, periodic, reader.range + skin);
        std::vector<int> next = first_rank, rank_of(size());
        for (const int id : grid.ids) {
            if (id >= size()) continue;
            const int rank = rank_of[id] = next[types[id]]++;
            atom_of_rank[rank] = id, start[rank] = positions[id], motion.moves[rank] = {0, 0, 0, S(types[id] % width)};
        }
        std::vector<std::array<int, 2>> rank_and_type(grid.ids.size());
        for (std::size_t i = 0; i < grid.ids.size(); ++i) {
            const int owner = grid.owners[grid.ids[i]];
            rank_and_type[i] = {rank_of[owner], types[owner]};
        }
        for_each_share([&](Team& team, Share& share) {
            share.touches.assign(pages(), active == 1);
            for (Tile<S>& tile : share.tiles) {
                team.lister.list(GridSearch{shape, grid, atom_of_rank.data(), rank_and_type.data(), reader.range + skin}, tile);
                if (active == 1) continue;
                char* const touches = share.touches.data();
                for (int rank = tile.first; rank < tile.first + tile.size; ++rank) touches[rank / page_size] = true;
                for (const ListedSlot<S>& slot : tile.slots)
                    for (const unsigned rank : slot.neighbor) touches[rank / page_size] = true;
            }
        });
        motion.strained = false, motion.shrinkage = 1, motion.approach = 0;
        start_cell = cell, listed = true, ++searches;
    }

    // Finds the strain and the atoms' own moves since the search. False if an unlisted pair could have come into range.
    bool follow(const Point* positions, const Matrix& cell) {
        const bool strained = motion.strained = cell != start_cell;
        if (strained && periodic != Periodic{true, true, true}) return false;
        const Matrix deformation = strained ? inverse(start_cell) * cell : identity, metric = deformation * transposed(deformation);
        double least = INFINITY;  // eigenvalue of the metric, bounded by Gershgorin's discs
        for (int i = 0; i < 3; ++i) {
            least = std::min(least, metric[i][i] - std::abs(metric[i][(i + 1) % 3]) - std::abs(metric[i][(i + 2) % 3]));
            for (int j = 0; j < 3; ++j) {
                motion.strain[i][j] = S(deformation[i][j] - identity[i][j]);
                if (!(std::abs(motion.strain[i][j]) < largest_strain)) return false;
            }
        }
        motion.shrinkage = std::sqrt(std::max(least, 0.0));

        farthest.resize(threads);
        const int parts = share_out(size(), 1, [&](int part, int first, int end) {
            double largest = 0, sum = 0;
            for (int rank = first; rank < end; ++rank) {
                const Point &now = positions[atom_of_rank[rank]], carried = strained ? start[rank] * deformation : start[rank];
                const double x = now[0] - carried[0], y = now[1] - carried[1], z = now[2] - carried[2], square = x * x + y * y + z * z;
                Vec4<S>& move = motion.moves[rank];
                move.x = S(x), move.y = S(y), move.z = S(z);
                largest = std::max(largest, square), sum += square;
            }
            farthest[part] = std::isnan(sum) ? INFINITY : largest;
        });
        motion.approach = 2 * std::sqrt(*std::max_element(farthest.begin(), farthest.begin() + parts));
        return motion.shrinkage * (reader.range + skin) - motion.approach >= reader.range;
    }

    void evaluate_tiles(Team& team, Share& share, double* energies) {
        for (int page = 0; page < pages(); ++page)
            if (share.touches[page]) std::fill_n(&share.forces[std::size_t(page) * page_size], page_size, Vec4<S>{});
        share.totals = {}, share.too_close = false;
        Block<S>& b = team.block;
        for (const Tile<S>& tile : share.tiles)
            for (const ListedBlock<S>& block : tile.blocks) {
                share.too_close |= reader.measure(tile, block, motion, b);
                const V energy = team.worker.forward(b, weights, true, {share.forces.get(), &share.totals});
                for (int lane = 0; energies && lane < b.size; ++lane) energies[atom_of_rank[b.atoms[lane]]] = energy[lane];
            }
    }

    void collect_forces(int first_page, int end_page, Point* forces) const {
        for (int page = first_page; page < end_page; ++page) {
            const int first = page * page_size;
            Vec4<S> sums[page_size] = {};
            for (const Share& share : shares) {
                if (!share.touches[page]) continue;
                const Vec4<S>* part = &share.forces[first];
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
    TileReader<S> reader{shape};

    bool listed = false;
    std::vector<int> atom_of_rank;
    std::vector<Point> start;
    Matrix start_cell{};
    Motion<S> motion;
    std::vector<double> farthest;

    int active = 1;
    std::vector<std::unique_ptr<Team>> teams;
    std::vector<Share> shares;
    Pool pool;
};

}  // namespace gnep
