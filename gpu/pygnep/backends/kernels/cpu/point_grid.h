// The atoms of a cell and their periodic images, in a grid of boxes for finding neighbours.
// General libraries take several times longer over the search than the model takes over the forces.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace gnep {

using Point = std::array<double, 3>;
using Matrix = std::array<Point, 3>;  // rows, which multiply a Point from the right
using Periodic = std::array<bool, 3>;

inline Point operator*(const Point& v, const Matrix& m) {
    return {v[0] * m[0][0] + v[1] * m[1][0] + v[2] * m[2][0], v[0] * m[0][1] + v[1] * m[1][1] + v[2] * m[2][1],
            v[0] * m[0][2] + v[1] * m[1][2] + v[2] * m[2][2]};
}

inline Matrix operator*(const Matrix& a, const Matrix& b) { return {a[0] * b, a[1] * b, a[2] * b}; }

inline Matrix transposed(const Matrix& m) {
    return {Point{m[0][0], m[1][0], m[2][0]}, Point{m[0][1], m[1][1], m[2][1]}, Point{m[0][2], m[1][2], m[2][2]}};
}

inline double cofactor(const Matrix& m, int i, int j) {
    return m[(i + 1) % 3][(j + 1) % 3] * m[(i + 2) % 3][(j + 2) % 3] - m[(i + 1) % 3][(j + 2) % 3] * m[(i + 2) % 3][(j + 1) % 3];
}

inline double determinant(const Matrix& m) { return m[0][0] * cofactor(m, 0, 0) + m[0][1] * cofactor(m, 0, 1) + m[0][2] * cofactor(m, 0, 2); }

inline Matrix inverse(const Matrix& m) {
    const double factor = 1 / determinant(m);
    Matrix out;
    for (int i = 0; i < 3; ++i)
        for (int j = 0; j < 3; ++j) out[j][i] = cofactor(m, i, j) * factor;
    return out;
}

constexpr Matrix identity{Point{1, 0, 0}, Point{0, 1, 0}, Point{0, 0, 1}};

// A structure that has no neighbour list. The text is for the user.
struct BadGeometry : std::domain_error {
    using std::domain_error::domain_error;
};

class PointGrid {
public:
    static constexpr int most_neighbors = 20000;  // or images, of one atom

    // For each point: first the atoms wrapped into the cell, then their images within reach of it.
    std::vector<int> owners;
    std::vector<Point> offsets;  // from the owner
    // The points in the order of the boxes.
    std::vector<int> ids;
    std::vector<Point> sorted;

    PointGrid(const Point* positions, int atoms, const Matrix& cell, Periodic periodic, double reach) : positions(positions), reach(reach) {
        const auto sound = [](const Point& p) { return std::abs(p[0]) < 1e9 && std::abs(p[1]) < 1e9 && std::abs(p[2]) < 1e9; };
        if (!std::all_of(positions, positions + atoms, sound) || !std::all_of(cell.begin(), cell.end(), sound))
            throw BadGeometry("a position or cell vector is not a finite number below 1e9 angstrom.");
        add_images(atoms, cell, periodic);
        size_boxes();
        sort_points();
    }

    Point point(int id) const {
        const Point &p = positions[owners[id]], &offset = offsets[id];
        return {p[0] + offset[0], p[1] + offset[1], p[2] + offset[2]};
    }

    // Fills `near` with the places in `sorted` of the points within reach of an atom, and returns their number.
    int find_near(int atom, std::vector<int>& near) const {
        const Point c = point(atom);
        const double limit = reach * reach;
        const int left = index(0, c[0] - reach), right = index(0, c[0] + reach);
        const int y_first = index(1, c[1] - reach), y_last = index(1, c[1] + reach);
        int count = 0;
        for (int z = index(2, c[2] - reach), z_last = index(2, c[2] + reach); z <= z_last; ++z)
            for (int y = y_first; y <= y_last; ++y) {
                const int begin = start[row(y, z) + left], end = start[row(y, z) + right + 1];
                if (int(near.size()) <= count + end - begin) near.resize(2 * (count + end - begin) + 1);
                int* const found = near.data();
                for (int i = begin; i < end; ++i) {
                    const double dx = sorted[i][0] - c[0], dy = sorted[i][1] - c[1], dz = sorted[i][2] - c[2];
                    found[count] = i;
                    count += (dx * dx + dy * dy + dz * dz < limit) & (ids[i] != atom);
                }
            }
        if (count > most_neighbors) too_dense();
        return count;
    }

private:
    [[noreturn]] void too_dense() const {
        char text[200];
        std::snprintf(text, sizeof text,
                      "an atom has over %d neighbours or images within %g angstrom. Check that the cell and positions are in "
                      "angstrom, and reduce a very skewed cell.", most_neighbors, reach);
        throw BadGeometry(text);
    }

    // Columns that turn positions into fractions of the periodic cell vectors; zero for the other directions.
    static Matrix reciprocal_of(Matrix cell, Periodic periodic) {
        if (periodic == Periodic{true, true, true}) return inverse(cell);
        for (int axis = 0; axis < 3; ++axis)
            if (!periodic[axis]) cell[axis] = {};
        Matrix metric = cell * transposed(cell);
        for (int axis = 0; axis < 3; ++axis) metric[axis][axis] += !periodic[axis];
        return transposed(cell) * inverse(metric);
    }

    void add_images(int atoms, const Matrix& cell, Periodic periodic) {
        const Matrix reciprocal = reciprocal_of(cell, periodic);
        Point margin;  // the reach in fractional coordinates
        for (int axis = 0; axis < 3; ++axis) {
            const double inverse_thickness = std::hypot(reciprocal[0][axis], reciprocal[1][axis], reciprocal[2][axis]);
            if (!(inverse_thickness < 1e6) || !std::isfinite(reciprocal[0][axis] + reciprocal[1][axis] + reciprocal[2][axis]))
                throw BadGeometry("the periodic cell has no volume. Give its lattice vectors, or switch pbc off.");
            margin[axis] = reach * inverse_thickness;
        }
        if ((1 + 2 * margin[0]) * (1 + 2 * margin[1]) * (1 + 2 * margin[2]) > most_neighbors) too_dense();

        owners.resize(atoms), offsets.resize(atoms);
        for (int atom = 0; atom < atoms; ++atom) {
            const Point fractional = positions[atom] * reciprocal;
            Point home{};
            int low[3] = {}, high[3] = {};
            for (int axis = 0; axis < 3; ++axis) {
                if (!periodic[axis]) continue;
                home[axis] = -std::floor(fractional[axis]);
                const double inside = fractional[axis] + home[axis];
                low[axis] = int(std::ceil(-margin[axis] - inside)), high[axis] = int(std::floor(1 + margin[axis] - inside));
            }
            owners[atom] = atom, offsets[atom] = home * cell;
            for (int a = low[0]; a <= high[0]; ++a)
                for (int b = low[1]; b <= high[1]; ++b)
                    for (int c = low[2]; c <= high[2]; ++c)
                        if (a || b || c) owners.push_back(atom), offsets.push_back(Point{home[0] + a, home[1] + b, home[2] + c} * cell);
        }
    }

    // Boxes are `reach` wide, but thinner along x, where a run of them is contiguous in memory.
    void size_boxes() {
        Point top = origin = point(0);
        for (int id = 0; id < int(owners.size()); ++id) {
            const Point p = point(id);
            for (int axis = 0; axis < 3; ++axis) origin[axis] = std::min(origin[axis], p[axis]), top[axis] = std::max(top[axis], p[axis]);
        }
        // Boxes grow until a sparse system no longer needs many more of them than it has points.
        for (double edge = reach;; edge *= 2) {
            density = {4 / edge, 1 / edge, 1 / edge};
            Point counts;
            for (int axis = 0; axis < 3; ++axis) counts[axis] = std::floor((top[axis] - origin[axis]) * density[axis]) + 1;
            if (counts[0] * counts[1] * counts[2] > 16.0 * double(owners.size()) + 64) continue;
            for (int axis = 0; axis < 3; ++axis) size[axis] = int(counts[axis]);
            return;
        }
    }

    void sort_points() {
        const int count = int(owners.size());
        std::vector<std::size_t> boxes(count);
        start.assign(row(0, size[2]) + 2, 0), ids.resize(count), sorted.resize(count);
        for (int id = 0; id < count; ++id) {
            const Point p = point(id);
            boxes[id] = row(index(1, p[1]), index(2, p[2])) + index(0, p[0]);
            ++start[boxes[id] + 2];
        }
        std::partial_sum(start.begin(), start.end(), start.begin());
        for (int id = 0; id < count; ++id) {
            const int at = start[boxes[id] + 1]++;
            ids[at] = id, sorted[at] = point(id);
        }
    }

    int index(int axis, double coordinate) const { return int(std::clamp((coordinate - origin[axis]) * density[axis], 0.0, size[axis] - 1.0)); }
    std::size_t row(int y, int z) const { return (std::size_t(z) * size[1] + y) * size[0]; }

    const Point* const positions;
    const double reach;
    Point origin, density;
    int size[3];
    std::vector<int> start;  // of each box in `sorted`
};

}  // namespace gnep
