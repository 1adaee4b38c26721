// The passes over a shell whose neighbours are of several types, at a cost that does not depend on how many there are.
//
// There are no moments here. Each pair gets its own radial functions g_n = sum over k of c[I,J,k,n] f_k, for which a
// vector holds one coefficient of every type in the group and each lane looks up its own.
#pragma once

#include "harmonics.h"

namespace gnep {

template <class S>
class MixedKernels {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>, rows = 12;

public:
    explicit MixedKernels(const Shape& shape)
        : shape(shape), kr(shape.radial_k), nr(shape.radial_n), ka(shape.angular_k), na(shape.angular_n), lm(shape.harmonics()),
          harmonics(Harmonics<S>::up_to(shape.l_max)), groups(vectors_for<S>(shape.types)) {}

    // A shell's store has dg/dr for each radial slot, and then g and dg/dr for each angular one.
    int store_size(const Shell& shell) const { return shell.radial * nr + angular_slots(shell) * 2 * na; }

    void forget_parameters() { ++version; }

    // Adds the shell to the radial descriptor q[n] and to S[n][lm].
    void describe(Block<S>& b, const Shell& shell, const S* parameters, V* q, V* s) {
        const Group& group = pack(b.type, shell.type, parameters);
        const Slot<S>* slots = &b.slots[shell.first];
        V *radial = &b.stores[shell.store], *angular = radial + shell.radial * nr;
        for_each_slot(slots, nullptr, shell.radial, group.inverse_radial, kr, [&](int i, const V* f, unsigned) {
            combine(add, group.radial.data(), slots[i].kind, f, kr, nr, q, radial + i * nr);
        });
        for (int first = 0; first < angular_slots(shell); first += rows) {
            const int count = std::min(rows, shell.inner - first);
            for_each_slot(slots + first, nullptr, count, group.inverse_angular, ka, [&](int i, const V* f, unsigned) {
                V* const g = angular + 2 * (first + i) * na;
                combine(assign, group.angular.data(), slots[first + i].kind, f, ka, na, g, g + na);
            });
            for (int i = 0; i < count; ++i) harmonics.values(slots[first + i], &angles[i * lm]);
            multiply<V, V>(add, s, {angular + 2 * first * na, 1, 2 * na}, {angles.data(), 1, lm}, na, lm, count);
        }
    }

    // gradients[slot]: dE/d(pair vector), from the derivatives of E by q and by S.
    void pullback(const Block<S>& b, const Shell& shell, const V* by_q, const V* by_s, Vec3<V>* gradients) {
        const Slot<S>* slots = &b.slots[shell.first];
        const V *radial = &b.stores[shell.store], *angular = radial + shell.radial * nr;
        for (int i = 0; i < shell.radial; ++i) {
            V slope{};
            for (int n = 0; n < nr; ++n) slope += by_q[n] * radial[i * nr + n];
            gradients[i] = slots[i].along(slope);
        }
        for (int first = 0; first < angular_slots(shell); first += rows / 2) {
            const int count = std::min(rows / 2, shell.inner - first);
            multiply<V, V>(assign, angles.data(), {angular + 2 * first * na, na, 1}, {by_s, 1, lm}, 2 * count, lm, na);
            for (int i = 0; i < count; ++i) harmonics.pull(slots[first + i], &angles[2 * i * lm], gradients[first + i]);
        }
    }

    // Adds the changes of q and S when each pair vector moves by displacements[slot].
    void pushforward(const Block<S>& b, const Shell& shell, const Vec3<V>* displacements, V* dq, V* ds) {
        const Slot<S>* slots = &b.slots[shell.first];
        const V *radial = &b.stores[shell.store], *angular = radial + shell.radial * nr;
        for (int i = 0; i < shell.radial; ++i) {
            const V stretch = dot(displacements[i], slots[i].u);
            for (int n = 0; n < nr; ++n) dq[n] += stretch * radial[i * nr + n];
        }
        for (int first = 0; first < angular_slots(shell); first += rows / 2) {
            const int count = std::min(rows / 2, shell.inner - first);
            for (int i = 0; i < count; ++i) harmonics.push(slots[first + i], displacements[first + i], &angles[2 * i * lm]);
            multiply<V, V>(add, ds, {angular + 2 * first * na, 1, na}, {angles.data(), 1, lm}, na, lm, 2 * count);
        }
    }

    // A pair adds f_k dL/dg_n + (df_k/dr) dL/d(dg_n/dr) to the dL/dc[k][n] of its own type.
    void add_gradient(const Block<S>& b, const Shell& shell, const Vec3<V>* displacements, const Sensitivities<V>& by, S* gradient) {
        const Group& group = packed[b.type * groups + shell.type / width];
        const Slot<S>* slots = &b.slots[shell.first];
        const int types = std::min(width, shape.types - shell.type);

        sums.assign(types * kr * vectors_for<S>(nr), V{});
        transpose<S>(by.loss_by_q, nr, by_value.data()), transpose<S>(by.energy_by_q, nr, by_slope.data());
        for_each_slot(slots, displacements, shell.radial, group.inverse_radial, kr,
                      [&](int i, const V* f, unsigned inside) { add_pairs(slots[i], f, inside, kr, nr); });
        collect(types, kr, nr, gradient + shape.radial_at(b.type, shell.type));
        if (!angular_slots(shell)) return;

        sums.assign(types * ka * vectors_for<S>(na), V{});
        for (int first = 0; first < shell.inner; first += rows / 2) {
            const int count = std::min(rows / 2, shell.inner - first);
            V *const values = products.data(), *const slopes = values + count * na;
            for (int i = 0; i < count; ++i) harmonics.turn(slots[first + i], displacements[first + i], &angles[2 * i * lm]);
            const Factor<V> turns{angles.data(), 2 * lm, 1}, plain{angles.data() + lm, 2 * lm, 1};
            multiply<V, V>(assign, values, plain, {by.loss_by_s, lm, 1}, count, na, lm);
            multiply<V, V>(add, values, turns, {by.energy_by_s, lm, 1}, count, na, lm);
            multiply<V, V>(assign, slopes, plain, {by.energy_by_s, lm, 1}, count, na, lm);
            for_each_slot(slots + first, displacements + first, count, group.inverse_angular, ka, [&](int i, const V* f, unsigned inside) {
                transpose<S>(values + i * na, na, by_value.data()), transpose<S>(slopes + i * na, na, by_slope.data());
                add_pairs(slots[first + i], f, inside, ka, na);
            });
        }
        collect(types, ka, na, gradient + shape.angular_at(b.type, shell.type));
    }

private:
    // What belongs to one centre type and one group of neighbour types, with those types in the lanes.
    struct Group {
        std::vector<V> radial, angular;  // c[k][n]
        V inverse_radial, inverse_angular;
        std::int64_t version = -1;
    };

    int angular_slots(const Shell& shell) const { return lm ? shell.inner : 0; }

    const Group& pack(int centre, int first, const S* parameters) {
        if (packed.empty()) {
            packed.resize(shape.types * groups), basis.resize(4 * std::max(kr, ka)), angles.resize(rows * lm), products.resize(rows * na);
            by_value.resize(width * vectors_for<S>(std::max(nr, na))), by_slope.resize(by_value.size());
        }
        Group& group = packed[centre * groups + first / width];
        if (std::exchange(group.version, version) == version) return group;
        group.radial.resize(kr * nr), group.angular.resize(ka * na);
        for (int lane = 0; lane < width; ++lane) {
            const int type = std::min(first + lane, shape.types - 1);
            const S *radial = parameters + shape.radial_at(centre, type), *angular = parameters + shape.angular_at(centre, type);
            S *const radial_lane = scalars<S>(group.radial.data()) + lane, *const angular_lane = scalars<S>(group.angular.data()) + lane;
            for (int i = 0, end = kr * nr; i < end; ++i) radial_lane[i * width] = radial[i];
            for (int i = 0, end = ka * na; i < end; ++i) angular_lane[i * width] = angular[i];
            group.inverse_radial[lane] = S(1 / shape.radial_cutoff[centre * shape.types + type]);
            group.inverse_angular[lane] = S(1 / shape.angular_cutoff[centre * shape.types + type]);
        }
        return group;
    }

    // Calls visit(i, f, lanes inside the cutoff). f has each f_k followed by its slope, or by its change if there are displacements.
    template <class Visit>
    GNEP_INLINE void for_each_slot(const Slot<S>* slots, const Vec3<V>* displacements, int count, V inverse_cutoffs, int ks, Visit visit) {
        V *const row = basis.data(), *const next_row = row + 2 * ks;
        for (int i = 0; i < count; i += 2) {
            const int next = std::min(i + 1, count - 1);
            Twin<V> chain{look_up(inverse_cutoffs, slots[i].kind), look_up(inverse_cutoffs, slots[next].kind)};
            const Twin<V> scaled = chain * Twin<V>{slots[i].r, slots[next].r};
            if (displacements) chain = chain * Twin<V>{dot(displacements[i], slots[i].u), dot(displacements[next], slots[next].u)};
            for_each_basis(scaled, S(1), ks, [&](int k, Twin<V> f, Twin<V> df) {
                row[2 * k] = f.a, row[2 * k + 1] = df.a * chain.a, next_row[2 * k] = f.b, next_row[2 * k + 1] = df.b * chain.b;
            });
            visit(i, row, lanes_below<S>(scaled.a, 1));
            if (next > i) visit(next, next_row, lanes_below<S>(scaled.b, 1));
        }
    }

    template <int Size>
    static void combine_some(Store store, const V* c, Indices<S> kind, const V* basis, int ks, int ns, V* values, V* slopes) {
        V value[Size], slope[Size];
#pragma GCC unroll 16
        for (int n = 0; n < Size; ++n) value[n] = store == add ? values[n] : V{}, slope[n] = V{};
        for (int k = 0; k < ks; ++k, c += ns) {
            const V f = basis[2 * k], df = basis[2 * k + 1];
#pragma GCC unroll 16
            for (int n = 0; n < Size; ++n) {
                const V own = look_up(c[n], kind);
                value[n] += own * f, slope[n] += own * df;
            }
        }
#pragma GCC unroll 16
        for (int n = 0; n < Size; ++n) values[n] = value[n], slopes[n] = slope[n];
    }

    template <int... I>
    static constexpr auto combiners(std::integer_sequence<int, I...>) {
        return std::array{&combine_some<I + 1>...};
    }

    // From f_k to g_n, which is stored or added, and to dg_n/dr.
    static void combine(Store store, const V* c, Indices<S> kind, const V* f, int ks, int ns, V* values, V* slopes) {
        constexpr int most = tile_rows * tile_columns / 2;
        static constexpr auto table = combiners(std::make_integer_sequence<int, most>{});
        for (int n = 0; n < ns; n += most) table[std::min(most, ns - n) - 1](store, c + n, kind, f, ks, ns, values + n, slopes + n);
    }

    // One pair at a time, with n in the lanes.
    template <int Size>
    static void add_some(V* sums, int step, const Indices<S>& kinds, const S* f, unsigned inside, const V* values, const V* slopes, int vectors) {
        for (; inside; inside &= inside - 1) {
            const int lane = __builtin_ctz(inside);
            const V value = values[lane * vectors], slope = slopes[lane * vectors];
            V* const sum = sums + kinds[lane] * step;
#pragma GCC unroll 16
            for (int k = 0; k < Size; ++k) sum[k] += f[2 * k * width + lane] * value + f[(2 * k + 1) * width + lane] * slope;
        }
    }

    template <int... I>
    static constexpr auto adders(std::integer_sequence<int, I...>) {
        return std::array{&add_some<I + 1>...};
    }

    // `sums` is [type][vector of n][k].
    void add_pairs(const Slot<S>& slot, const V* f, unsigned inside, int ks, int ns) {
        constexpr int most = 13;
        static constexpr auto table = adders(std::make_integer_sequence<int, most>{});
        const int vectors = vectors_for<S>(ns);
        for (int part = 0; part < vectors; ++part)
            for (int k = 0; k < ks; k += most)
                table[std::min(most, ks - k) - 1](&sums[part * ks + k], vectors * ks, slot.kind, reinterpret_cast<const S*>(f + 2 * k), inside,
                                                  &by_value[part], &by_slope[part], vectors);
    }

    // The types are the inner loop, because rows that overlap within a vector would each wait for the one before.
    void collect(int types, int ks, int ns, S* gradient) {
        const int vectors = vectors_for<S>(ns);
        for (int part = 0; part < vectors; ++part)
            for (int k = 0; k < ks; ++k)
                for (int type = 0; type < types; ++type)
                    add_first<S>(&sums[(type * vectors + part) * ks + k], std::min(width, ns - part * width), gradient + (type * ks + k) * ns + part * width);
    }

    const Shape& shape;
    const int kr, nr, ka, na, lm;
    const Harmonics<S> harmonics;
    const int groups;
    std::int64_t version = 0;
    std::vector<Group> packed;
    std::vector<V> basis, angles, products, by_value, by_slope, sums;
};

}  // namespace gnep
