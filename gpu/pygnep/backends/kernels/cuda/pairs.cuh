// The passes of one block over the pairs of one atom: moments, pullback, ZBL, pushforward and the coefficients' gradient.
//
// Consecutive threads take consecutive pairs. A thread contracts its pair's basis with the coefficients at once, so
// the moments are never stored, and the pairs of all elements share one tile.

namespace gnep {

constexpr int harmonics = harmonic_count(l_max);

// The radial descriptor is treated as an angular one whose only harmonic is 1.
struct Radial {
    static constexpr int layer = radial_layer, n = radial_n, k = radial_k, lm = 1;

    template <class Visit>
    static __device__ __forceinline__ void for_each_angle(const Vec3<S>&, Visit visit) {
        visit(0, S(1), Vec3<S>{0, 0, 0});
    }
};

struct Angular {
    static constexpr int layer = angular_layer, n = angular_n, k = angular_k, lm = harmonics;

    template <class Visit>
    static __device__ __forceinline__ void for_each_angle(const Vec3<S>& u, Visit visit) {
        for_each_harmonic<S, l_max>(u, visit);
    }
};

// Of the atom's pairs inside the radial [0] and the angular [1] cutoff, how many are with the types before this one.
__shared__ int pairs_before[2][types + 1];

// Each thread fills one row. The odd length of a column spreads the columns over the memory banks.
constexpr int tile_stride = tile_rows + 1;
__shared__ S tile[tile_columns * tile_stride];

// Numbers [n][lm] that all pairs read. Were they not volatile, the compiler would load them all into registers at once.
using Table = const volatile S*;

// The atom of this block. Pointers are to its own first pair, and to the tables of its type.
struct Atom {
    int type;
    const int* neighbor;
    const S *vectors, *inverse_cutoffs, *parameters;
};

__device__ __forceinline__ Atom open_atom(Index row, const int* atom_types, const Index* bounds, const int* neighbor,
                                          const S* vectors, const S* inverse_cutoffs, const S* parameters) {
    const Index* const own = bounds + 2 * types * row;
    GNEP_SHARE(type, types + 1) {
        Index angular = 0;
        for (int other = 0; other < type; ++other) angular += own[2 * other + 1] - own[2 * other];
        pairs_before[radial_layer][type] = int(own[2 * type] - own[0]);
        pairs_before[angular_layer][type] = int(angular);
    }
    __syncthreads();
    const int type = atom_types[row];
    return {type, neighbor + own[0], vectors + 3 * own[0], inverse_cutoffs + 2 * types * type, parameters};
}

struct Pair {
    int type, neighbor;
    Vec3<S> vector, u;
    S r, inverse_r, inverse_cutoff;
};

template <class Part>
__device__ __forceinline__ Pair pair_at(const Atom& atom, int number) {
    int type = 0;
    while (type < types - 1 && number >= pairs_before[Part::layer][type + 1]) ++type;
    const int at = pairs_before[radial_layer][type] + number - pairs_before[Part::layer][type];
    const Vec3<S> v{atom.vectors[3 * at], atom.vectors[3 * at + 1], atom.vectors[3 * at + 2]};
    const S r = sqrt(dot(v, v)), inverse = S(1) / r;
    return {type, atom.neighbor[at], v, {v.x * inverse, v.y * inverse, v.z * inverse},
            r, inverse, atom.inverse_cutoffs[2 * type + Part::layer]};
}

// g_n(r) and its slope.
template <class Part>
struct RadialFunctions {
    S value[Part::n] = {}, slope[Part::n] = {};

    __device__ __forceinline__ RadialFunctions(const Atom& atom, const Pair& pair) {
        const S* const c = atom.parameters + start_of(Part::layer, atom.type) + pair.type * Part::k * Part::n;
        for_each_basis(pair.r, pair.inverse_cutoff, Part::k, [&](int k, S f, S df) {
#pragma unroll
            for (int n = 0; n < Part::n; ++n) value[n] += c[k * Part::n + n] * f, slope[n] += c[k * Part::n + n] * df;
        });
    }
};

// out[group][i][j] = the sum over the rows of a group of left[i] * right[j]. `edge(group)` is a group's first row, and
// `fill(row, left, right)` writes a row with the step tile_stride. The caller needs a barrier before it reads `out`.
template <int Groups, int Left, int Right, class Edge, class Fill>
__device__ __forceinline__ void sum_outer_products(S* out, Edge edge, Fill fill) {
    static_assert(Left + Right <= tile_columns && tile_rows <= atom_threads);
    if constexpr (Right > 0) {
        const int rows = edge(Groups), thread = threadIdx.x;
        GNEP_SHARE(e, Groups * Left * Right) out[e] = 0;
        for (int first = 0; first < rows; first += tile_rows) {
            __syncthreads();
            if (thread < min(tile_rows, rows - first)) fill(first + thread, tile + thread, tile + Left * tile_stride + thread);
            __syncthreads();
            GNEP_SHARE(e, Groups * Left * Right) {
                const int group = e / (Left * Right), i = e / Right % Left, j = Left + e % Right;
                const int begin = max(edge(group) - first, 0), count = min(edge(group + 1) - first, tile_rows) - begin;
                if (count > 0) out[e] += dot_product(tile + i * tile_stride + begin, 1, tile + j * tile_stride + begin, 1, count);
            }
        }
    }
}

// out[n][lm]: the moments times the coefficients, which is the sum of g_n Y_lm.
template <class Part>
__device__ __forceinline__ void moments(const Atom& atom, S* out) {
    const auto edge = [](int group) { return group * pairs_before[Part::layer][types]; };
    sum_outer_products<1, Part::n, Part::lm>(out, edge, [&](int row, S* left, S* right) {
        const Pair pair = pair_at<Part>(atom, row);
        const RadialFunctions<Part> g(atom, pair);
#pragma unroll
        for (int n = 0; n < Part::n; ++n) left[n * tile_stride] = g.value[n];
        Part::for_each_angle(pair.u, [&](int lm, S y, Vec3<S>) { right[lm * tile_stride] = y; });
    });
}

// Calls use(pair, G) with G = dE/d(pair vector), given the derivatives of E by what `moments` returned.
template <class Part, class Use>
__device__ __forceinline__ void pullback(const Atom& atom, Table by_moment, Use use) {
    GNEP_SHARE(number, pairs_before[Part::layer][types]) {
        const Pair pair = pair_at<Part>(atom, number);
        const RadialFunctions<Part> g(atom, pair);
        S along = 0;
        Vec3<S> sum{0, 0, 0};
        Part::for_each_angle(pair.u, [&](int lm, S y, Vec3<S> dy) {
            S by_angle = 0, by_length = 0;
#pragma unroll
            for (int n = 0; n < Part::n; ++n) {
                const S weight = by_moment[n * Part::lm + lm];
                by_angle += weight * g.value[n], by_length += weight * g.slope[n];
            }
            along += by_length * y;
            sum.x += by_angle * dy.x, sum.y += by_angle * dy.y, sum.z += by_angle * dy.z;
        });
        const Vec3<S> across = tangent(sum, pair.u, pair.inverse_r);
        use(pair, Vec3<S>{across.x + along * pair.u.x, across.y + along * pair.u.y, across.z + along * pair.u.z});
    }
}

// Calls use(pair, energy, G) with the atom's half of each pair's ZBL. `repulsions` has a row for each pair of types.
template <class Use>
__device__ __forceinline__ void repel(const Atom& atom, const Zbl<S>* repulsions, Use use) {
    GNEP_SHARE(number, pairs_before[angular_layer][types]) {
        const Pair pair = pair_at<Angular>(atom, number);
        const Zbl<S>& zbl = repulsions[atom.type * types + pair.type];
        if (pair.r >= zbl.reach) continue;
        const PairEnergy<S> half = half_repulsion(zbl, pair.r, pair.inverse_r, [](S x) { return exp(x); });
        use(pair, half.energy, Vec3<S>{half.slope * pair.u.x, half.slope * pair.u.y, half.slope * pair.u.z});
    }
}

// How a pair changes when its vector moves by d = U_i - U_j - M r. `force_bar` points at the atom's own U.
struct Motion {
    S stretch;
    Vec3<S> turn;

    __device__ __forceinline__ Motion(const Pair& pair, const S* force_bar, const S* m) {
        const S* const other = force_bar + 3 * pair.neighbor;
        const Vec3<S> d{force_bar[0] - other[0] - dot<S>({m[0], m[3], m[5]}, pair.vector),
                        force_bar[1] - other[1] - dot<S>({m[3], m[1], m[4]}, pair.vector),
                        force_bar[2] - other[2] - dot<S>({m[5], m[4], m[2]}, pair.vector)};
        stretch = dot(d, pair.u), turn = tangent(d, pair.u, pair.inverse_r);
    }
};

// The change of what `moments` returned. A pair has one row for its stretch and, if there are angles, one for its turn.
template <class Part>
__device__ __forceinline__ void pushforward(const Atom& atom, const S* force_bar, const S* virial_bar, S* out) {
    constexpr int rows = Part::layer == angular_layer ? 2 : 1;
    const auto edge = [](int group) { return group * rows * pairs_before[Part::layer][types]; };
    sum_outer_products<1, Part::n, Part::lm>(out, edge, [&](int row, S* left, S* right) {
        const bool turning = row % rows == 1;
        const Pair pair = pair_at<Part>(atom, row / rows);
        const RadialFunctions<Part> g(atom, pair);
        const Motion motion(pair, force_bar, virial_bar);
#pragma unroll
        for (int n = 0; n < Part::n; ++n) left[n * tile_stride] = turning ? g.value[n] : g.slope[n] * motion.stretch;
        Part::for_each_angle(pair.u, [&](int lm, S y, Vec3<S> dy) { right[lm * tile_stride] = turning ? dot(dy, motion.turn) : y; });
    });
}

// out[type][k][n] = A^T loss_by + A'^T energy_by, pair by pair: one row holds the terms in f_k, one those in its slope.
template <class Part>
__device__ __forceinline__ void coefficient_gradient(const Atom& atom, const S* force_bar, const S* virial_bar,
                                                     Table loss_by, Table energy_by, S* out) {
    const auto edge = [](int type) { return 2 * pairs_before[Part::layer][type]; };
    sum_outer_products<types, Part::k, Part::n>(out, edge, [&](int row, S* left, S* right) {
        const bool stretching = row % 2 == 1;
        const Pair pair = pair_at<Part>(atom, row / 2);
        const Motion motion(pair, force_bar, virial_bar);
        for_each_basis(pair.r, pair.inverse_cutoff, Part::k,
                       [&](int k, S f, S df) { left[k * tile_stride] = stretching ? df * motion.stretch : f; });
        S sums[Part::n] = {};
        Part::for_each_angle(pair.u, [&](int lm, S y, Vec3<S> dy) {
            const S with_loss = stretching ? S(0) : y, with_energy = stretching ? y : dot(dy, motion.turn);
#pragma unroll
            for (int n = 0; n < Part::n; ++n)
                sums[n] += loss_by[n * Part::lm + lm] * with_loss + energy_by[n * Part::lm + lm] * with_energy;
        });
#pragma unroll
        for (int n = 0; n < Part::n; ++n) right[n * tile_stride] = sums[n];
    });
}

}  // namespace gnep
