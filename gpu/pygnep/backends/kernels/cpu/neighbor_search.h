// The pairs of one frame, sorted as a pair table has them.
#pragma once

#include <cstdint>
#include <utility>

#include "point_grid.h"

namespace gnep {

template <class S>
struct SortedPairs {
    std::vector<std::int64_t> bounds;
    std::vector<std::int32_t> neighbor;
    std::vector<S> vectors;
    int most_radial = 0, most_angular = 0, closest[2] = {0, 0};
    double closest_square = INFINITY;
};

class NeighborSearch {
public:
    // Lists the pairs within `reach`.
    NeighborSearch(const Point* positions, int atoms, const Matrix& cell, Periodic periodic, double reach) : atoms(atoms), first_candidate(1, 0) {
        PointGrid grid(positions, atoms, cell, periodic, reach);
        std::vector<int> near;
        for (int atom = 0; atom < atoms; ++atom) {
            const int count = grid.find_near(atom, near);
            for (int i = 0; i < count; ++i) near[i] = grid.ids[near[i]];
            most_listed = std::max(most_listed, count);
            candidates.insert(candidates.end(), near.begin(), near.begin() + count);
            first_candidate.push_back(candidates.size());
        }
        owners = std::move(grid.owners), offsets = std::move(grid.offsets);
    }

    // The listed pairs that are inside the cutoffs at these positions: by atom, then by type, inner ones first.
    template <class S>
    SortedPairs<S> sort(const Point* positions, const std::int32_t* types, int type_count, const double* radial, const double* angular) const {
        struct Found {
            S vector[3];
            std::int32_t atom, bucket;
        };
        const std::vector<Point> points = place(positions);
        const int buckets = 2 * type_count;
        std::vector<Found> found(most_listed + 1);
        std::vector<std::int64_t> next(buckets);
        SortedPairs<S> out;
        out.bounds.resize(std::size_t(atoms) * buckets + 1);
        out.neighbor.resize(candidates.size()), out.vectors.resize(3 * candidates.size());
        std::int64_t total = 0;
        for (int atom = 0; atom < atoms; ++atom) {
            const double *outer = radial + types[atom] * type_count, *inner = angular + types[atom] * type_count;
            const Point centre = points[atom];
            int count = 0, inner_count = 0;
            for (std::size_t c = first_candidate[atom]; c < first_candidate[atom + 1]; ++c) {
                const Point& point = points[candidates[c]];
                const int other = owners[candidates[c]], type = types[other];
                const double x = point[0] - centre[0], y = point[1] - centre[1], z = point[2] - centre[2];
                const double square = x * x + y * y + z * z;
                const bool is_inner = square < inner[type] * inner[type];
                found[count] = {{S(x), S(y), S(z)}, other, 2 * type + !is_inner};
                count += square < outer[type] * outer[type];
                inner_count += is_inner;
                if (square < out.closest_square) out.closest_square = square, out.closest[0] = atom, out.closest[1] = other;
            }
            out.most_radial = std::max(out.most_radial, count), out.most_angular = std::max(out.most_angular, inner_count);
            std::fill(next.begin(), next.end(), 0);
            for (int i = 0; i < count; ++i) ++next[found[i].bucket];
            for (int bucket = 0; bucket < buckets; ++bucket) {
                out.bounds[std::size_t(atom) * buckets + bucket] = total;
                total += std::exchange(next[bucket], total);
            }
            for (int i = 0; i < count; ++i) {
                const std::int64_t at = next[found[i].bucket]++;
                out.neighbor[at] = found[i].atom - atom;
                std::copy_n(found[i].vector, 3, &out.vectors[3 * at]);
            }
        }
        out.bounds.back() = total;
        out.neighbor.resize(total), out.vectors.resize(3 * total);
        return out;
    }

    const int atoms;

private:
    std::vector<Point> place(const Point* positions) const {
        std::vector<Point> points(owners.size());
        for (std::size_t i = 0; i < points.size(); ++i)
            for (int axis = 0; axis < 3; ++axis) points[i][axis] = positions[owners[i]][axis] + offsets[i][axis];
        return points;
    }

    std::vector<int> owners;     // of each point: an atom or one of its images
    std::vector<Point> offsets;  // of each point from its owner
    std::vector<int> candidates;
    std::vector<std::size_t> first_candidate;
    int most_listed = 0;
};

}  // namespace gnep
