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
    static constexpr int width = lane_count<S>, rows = 10;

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
        for (int i = 0; i < shell.radial; ++i) {
            tabulate(slots[i], group.inverse_radial, kr, V{} + S(1));
            combine(add, group.radial.data(), slots[i].kind, kr, nr, q, radial + i * nr);
        }
        for (int first = 0; first < angular_slots(shell); first += rows) {
            const int count = std::min(rows, shell.inner - first);
            for (int i = first; i < first + count; ++i) {
                tabulate(slots[i], group.inverse_angular, ka, V{} + S(1));
                harmonics.values(slots[i], &angles[(i - first) * lm]);
                combine(assign, group.angular.data(), slots[i].kind, ka, na, angular + 2 * i * na, angular + (2 * i + 1) * na);
            }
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
            gradients[i] = {slope * slots[i].u.x, slope * slots[i].u.y, slope * slots[i].u.z};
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
        for (int i = 0; i < shell.radial; ++i)
            add_pairs(slots[i], tabulate(slots[i], group.inverse_radial, kr, dot(displacements[i], slots[i].u)), kr, nr);
        collect(types * kr, nr, gradient + shape.radial_at(b.type, shell.type));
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
            for (int i = 0; i < count; ++i) {
                const Slot<S>& slot = slots[first + i];
                const unsigned inside = tabulate(slot, group.inverse_angular, ka, dot(displacements[first + i], slot.u));
                transpose<S>(values + i * na, na, by_value.data()), transpose<S>(slopes + i * na, na, by_slope.data());
                add_pairs(slot, inside, ka, na);
            }
        }
        collect(types * ka, na, gradient + shape.angular_at(b.type, shell.type));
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
            packed.resize(shape.types * groups), basis.resize(2 * std::max(kr, ka)), angles.resize(rows * lm), products.resize(rows * na);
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

    // Fills `basis` with f_k and, after each, factor * df_k/dr. Returns the lanes that are inside the cutoff.
    GNEP_INLINE unsigned tabulate(const Slot<S>& slot, V inverse_cutoffs, int count, V factor) {
        const V inverse = look_up(inverse_cutoffs, slot.kind), scaled = slot.r * inverse, chain = factor * inverse;
        V* const row = basis.data();
        for_each_basis(scaled, S(1), count, [&](int k, V f, V df) { row[2 * k] = f, row[2 * k + 1] = df * chain; });
        return lanes_below<S>(scaled, 1);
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

    // From `basis` to g_n, which is stored or added, and to dg_n/dr.
    void combine(Store store, const V* c, Indices<S> kind, int ks, int ns, V* values, V* slopes) const {
        constexpr int most = tile_rows * tile_columns / 2 + 1;
        static constexpr auto table = combiners(std::make_integer_sequence<int, most>{});
        for (int n = 0; n < ns; n += most) table[std::min(most, ns - n) - 1](store, c + n, kind, basis.data(), ks, ns, values + n, slopes + n);
    }

    // One pair at a time, with n in the lanes.
    void add_pairs(const Slot<S>& slot, unsigned inside, int ks, int ns) {
        const int vectors = vectors_for<S>(ns);
        V* const all = sums.data();
        const V *const values = by_value.data(), *const slopes = by_slope.data();
        const S* const functions = scalars<S>(basis.data());
        for (int part = 0; part < vectors; ++part)
            for (unsigned left = inside; left; left &= left - 1) {
                const int lane = __builtin_ctz(left);
                const V value = values[lane * vectors + part], slope = slopes[lane * vectors + part];
                V* sum = all + slot.kind[lane] * ks * vectors + part;
                const S* f = functions + lane;
#pragma GCC unroll 4
                for (int k = 0; k < ks; ++k, sum += vectors, f += 2 * width) *sum = *sum + f[0] * value + f[width] * slope;
            }
    }

    void collect(int count, int ns, S* gradient) {
        for (int row = 0; row < count; ++row) add_first<S>(&sums[row * vectors_for<S>(ns)], ns, gradient + row * ns);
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
