// The forces from the atoms that one MPI process owns, on them and on its ghosts.
//
// LAMMPS's neighbour list is copied into tiles, with a thinner skin of their own. They keep pair vectors, and the moves
// since then stay below that skin, so single precision is as good in a large box as in a small one. As in the other
// headers, an atom's "rank" is its place in the tiles' order: the centres by type, and then all others.
#pragma once

#include "../cpu/tile_reader.h"
#include "../cpu/worker.h"
#include "potential.h"

namespace gnep {

// LAMMPS's arrays, for its own atoms and its ghosts.
struct Atoms {
    int count;
    const Point* positions;
    const int* lammps_types;
    const int* type_of;  // for each LAMMPS type the potential's type, or -1
    int centre_count;
    const int *centres, *neighbor_counts;
    const int* const* neighbors;
    int index_mask;

    int type(int atom) const { return type_of[lammps_types[atom]]; }
};

// What the results are added to. All but the forces may be null.
struct Tallies {
    Point* forces;
    double* energies;
    double** virials;           // xx yy zz xy xz yz
    double** centroid_virials;  // the same, and yx zx zy
};

struct Totals : FrameValues<double> {
    bool coincide;  // whether two atoms are at one place
};

template <class S>
class Subdomain {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;
    static constexpr double skin = 1;  // angstrom

public:
    explicit Subdomain(const Potential& potential)
        : potential(potential), shape(potential.shape), parameters(potential.parameters.begin(), potential.parameters.end()),
          scale(potential.scaler.begin(), potential.scaler.end()), shift(scale.size()), worker(shape), block(shape), reader(shape) {
        // Every type counts as present, since ghosts may have any.
        std::vector<int> first_rank(shape.types + 1);
        std::iota(first_rank.begin(), first_rank.end(), 0);
        reader.set_ranges(first_rank, std::vector<double>(shape.types * shape.types, tables::coincident).data());
    }
    Subdomain(const Subdomain&) = delete;

    // `new_list` says that LAMMPS has listed the neighbours again since the last call.
    Totals evaluate(const Atoms& atoms, bool new_list, const Tallies& tallies) {
        if (new_list || !follow(atoms)) list(atoms);
        forces.assign(atoms.count, {});
        const Weights<S> weights{parameters.data(), scale.data(), shift.data()};
        Totals totals{};
        for (const Tile<S>& tile : tiles) {
            const double offset = potential.offsets[tile.type];
            totals.energy += offset * tile.size;
            for (const ListedBlock<S>& listed : tile.blocks) {
                totals.coincide |= reader.measure(tile, listed, motion, block);
                const V energy = worker.forward(block, weights, true, {forces.data(), &totals});
                for (int lane = 0; tallies.energies && lane < block.size; ++lane) tallies.energies[atom_of_rank[block.atoms[lane]]] += offset + energy[lane];
                if (tallies.virials || tallies.centroid_virials) add_atomic_virials(tallies);
            }
        }
        for (int atom = 0; atom < atoms.count; ++atom) {
            const Vec4<S>& force = forces[rank_of[atom]];
            Point& sum = tallies.forces[atom];
            sum[0] += force.x, sum[1] += force.y, sum[2] += force.z;
        }
        return totals;
    }

private:
    struct ListSearch {
        const Shape& shape;
        const Atoms& atoms;
        const int *atom_of_rank, *rank_of;
        double reach;

        const Point& point(int rank) const { return atoms.positions[atom_of_rank[rank]]; }
        Neighbor neighbor(int atom) const { return {atoms.positions[atom], rank_of[atom], atoms.type(atom)}; }

        int find_near(int rank, std::vector<int>& near) const {
            const int centre = atom_of_rank[rank], listed = atoms.neighbor_counts[centre];
            const int* const neighbors = atoms.neighbors[centre];
            const Point c = atoms.positions[centre];
            if (int(near.size()) < listed) near.resize(listed);
            int count = 0;
            for (int i = 0; i < listed; ++i) {
                const int atom = neighbors[i] & atoms.index_mask;
                const Point& p = atoms.positions[atom];
                const double x = p[0] - c[0], y = p[1] - c[1], z = p[2] - c[2];
                near[count] = atom;
                count += (x * x + y * y + z * z < reach * reach) & (atoms.type(atom) >= 0);
            }
            return count;
        }
    };

    void list(const Atoms& atoms) {
        const std::vector<int> first_rank = rank_atoms(atoms);
        start.assign(atoms.positions, atoms.positions + atoms.count);
        start_types.assign(atoms.lammps_types, atoms.lammps_types + atoms.count);
        motion.moves.resize(atoms.count), motion.approach = 0;
        for (int atom = 0; atom < atoms.count; ++atom) motion.moves[rank_of[atom]] = {0, 0, 0, S(std::max(atoms.type(atom), 0) % width)};

        const ListSearch search{shape, atoms, atom_of_rank.data(), rank_of.data(), reader.range + skin};
        std::size_t count = 0;
        for (int type = 0; type < shape.types; ++type)
            for (int rank = first_rank[type]; rank < first_rank[type + 1]; rank += Tile<S>::most_atoms) {
                if (count == tiles.size()) tiles.emplace_back();
                Tile<S>& tile = tiles[count++];
                tile.type = type, tile.first = rank, tile.size = std::min(Tile<S>::most_atoms, first_rank[type + 1] - rank);
                lister.list(search, tile);
            }
        tiles.resize(count);
    }

    // Returns the rank at which the centres of each type start, and then their end.
    std::vector<int> rank_atoms(const Atoms& atoms) {
        std::vector<int> first_rank(shape.types + 1);
        for (int i = 0; i < atoms.centre_count; ++i)
            if (const int type = atoms.type(atoms.centres[i]); type >= 0) ++first_rank[type + 1];
        std::partial_sum(first_rank.begin(), first_rank.end(), first_rank.begin());
        std::vector<int> next = first_rank;
        rank_of.assign(atoms.count, -1), atom_of_rank.resize(atoms.count);
        for (int i = 0; i < atoms.centre_count; ++i)
            if (const int type = atoms.type(atoms.centres[i]); type >= 0) rank_of[atoms.centres[i]] = next[type]++;
        for (int atom = 0; atom < atoms.count; ++atom) {
            if (rank_of[atom] < 0) rank_of[atom] = next.back()++;
            atom_of_rank[rank_of[atom]] = atom;
        }
        return first_rank;
    }

    // Finds the moves since the tiles were listed. Returns false if those may lack a pair, or have the wrong types:
    // Monte Carlo moves swap types and keep LAMMPS's list.
    bool follow(const Atoms& atoms) {
        if (!std::equal(start_types.begin(), start_types.end(), atoms.lammps_types, atoms.lammps_types + atoms.count)) return false;
        double largest = 0;
        for (int atom = 0; atom < atoms.count; ++atom) {
            const Point &now = atoms.positions[atom], &then = start[atom];
            const double x = now[0] - then[0], y = now[1] - then[1], z = now[2] - then[2];
            Vec4<S>& move = motion.moves[rank_of[atom]];
            move.x = S(x), move.y = S(y), move.z = S(z);
            largest = std::max(largest, x * x + y * y + z * z);
        }
        motion.approach = 2 * std::sqrt(largest);
        return motion.approach <= skin;
    }

    // A pair's -r x G goes to the neighbour, as in GPUMD. With that share, the sum of W v over the atoms is the heat flux.
    void add_atomic_virials(const Tallies& tallies) const {
        for (int s = 0; s < block.slot_count; ++s) {
            const Slot<S>& slot = block.slots[s];
            const Vec3<V> r = slot.along(-slot.r), g = worker.pair_gradients()[s];
            const V w[9] = {r.x * g.x, r.y * g.y, r.z * g.z, r.x * g.y, r.x * g.z, r.y * g.z, r.y * g.x, r.z * g.x, r.z * g.y};
            for (int lane = 0; lane < width; ++lane) {
                const int atom = atom_of_rank[slot.neighbor[lane]];
                if (tallies.centroid_virials)
                    for (int c = 0; c < 9; ++c) tallies.centroid_virials[atom][c] += w[c][lane];
                if (tallies.virials)
                    for (int c = 0; c < 6; ++c) tallies.virials[atom][c] += c < 3 ? w[c][lane] : (w[c][lane] + w[c + 3][lane]) / 2;
            }
        }
    }

    const Potential& potential;
    const Shape& shape;
    const std::vector<S> parameters, scale, shift;
    Worker<S> worker;
    Block<S> block;
    TileReader<S> reader;
    TileLister<S> lister;

    std::vector<Tile<S>> tiles;
    std::vector<int> rank_of, atom_of_rank, start_types;
    std::vector<Point> start;
    Motion<S> motion;
    std::vector<Vec4<S>> forces;
};

}  // namespace gnep
