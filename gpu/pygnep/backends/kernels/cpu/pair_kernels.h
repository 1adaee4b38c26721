// The passes over a shell of one type. They work on the moments A, so a pair costs the same for any number of radial functions.
//
// Each evaluates basis and harmonics for a few slots, few enough to stay in the first-level cache, and then
// contracts them in one matrix product.
#pragma once

#include "harmonics.h"

namespace gnep {

template <class S>
class PairKernels {
    using V = Lanes<S>;
    using Two = Twin<V>;
    static constexpr int rows = 12;  // of the scratch tables: one for each slot, or two with derivatives

public:
    explicit PairKernels(const Shape& shape)
        : shape(shape), kr(shape.radial_k), nr(shape.radial_n), ka(shape.angular_k), na(shape.angular_n), lm(shape.harmonics()),
          harmonics(Harmonics<S>::up_to(shape.l_max)), basis((rows + 2) * ka), angles(rows * lm), table(store_size()),
          products(std::max(kr * nr, ka * na)) {}

    int store_size() const { return kr + ka * lm; }

    // Adds the shell to the radial descriptor q[n] and to S[n][lm]. The moments, sums of f_k and of f_k Y_lm, go to its store.
    void describe(Block<S>& b, const Shell& shell, const S* parameters, V* q, V* s) {
        const Slot<S>* slots = &b.slots[shell.first];
        const Cutoffs inverse = cutoffs(b, shell);
        V *radial = &b.stores[shell.store], *angular = radial + kr;
        std::fill_n(radial, kr, V{});
        for (int i = 0; i < shell.radial; i += 2)
            for_each_basis(lengths(slots, i, shell.radial), inverse.radial, kr, [&](int k, Two f, Two) { radial[k] += f.a + f.b; });

        for (int first = 0; first < angular_slots(shell); first += rows) {
            const int count = std::min(rows, shell.inner - first);
            for (int i = 0; i < count; i += 2) {
                V *const row = &basis[i * ka], *const next = row + ka;
                for_each_basis(lengths(slots + first, i, count), inverse.angular, ka, [&](int k, Two f, Two) { row[k] = f.a, next[k] = f.b; });
            }
            for (int i = 0; i < count; ++i) harmonics.values(slots[first + i], &angles[i * lm]);
            accumulate(first ? add : assign, angular, count);
        }
        project(b, shell, parameters, radial, q, s);
    }

    // gradients[slot]: dE/d(pair vector), from the derivatives of E by q and by S.
    void pullback(const Block<S>& b, const Shell& shell, const S* parameters, const V* by_q, const V* by_s, Vec3<V>* gradients) {
        const Slot<S>* slots = &b.slots[shell.first];
        const Cutoffs inverse = cutoffs(b, shell);
        V *radial = table.data(), *angular = radial + kr;
        multiply<V, S>(assign, radial, {parameters + shape.radial_at(b.type, shell.type), nr, 1}, {by_q, 0, 1}, kr, 1, nr);
        for (int i = 0; i < shell.radial; i += 2) {
            Two slope{};
            for_each_basis(lengths(slots, i, shell.radial), inverse.radial, kr, [&](int k, Two, Two df) { slope = slope + radial[k] * df; });
            gradients[i] = slots[i].along(slope.a);
            if (i + 1 < shell.radial) gradients[i + 1] = slots[i + 1].along(slope.b);
        }
        if (!angular_slots(shell)) return;
        multiply<V, S>(assign, angular, {parameters + shape.angular_at(b.type, shell.type), na, 1}, {by_s, 1, lm}, ka, lm, na);
        for (int first = 0; first < shell.inner; first += rows / 2) {
            const int count = std::min(rows / 2, shell.inner - first);
            tabulate_basis_and_slope(inverse.angular, slots + first, count);
            multiply<V, V>(assign, angles.data(), {basis.data(), ka, 1}, {angular, 1, lm}, 2 * count, lm, ka);
            for (int i = 0; i < count; ++i) harmonics.pull(slots[first + i], &angles[2 * i * lm], gradients[first + i]);
        }
    }

    // Adds the changes of q and S when each pair vector moves by displacements[slot]. That of the moments goes to `changes`.
    void pushforward(const Block<S>& b, const Shell& shell, const S* parameters, const Vec3<V>* displacements, V* changes, V* dq, V* ds) {
        const Slot<S>* slots = &b.slots[shell.first];
        const Cutoffs inverse = cutoffs(b, shell);
        std::fill_n(changes, kr, V{});
        for (int i = 0; i < shell.radial; i += 2) {
            const int next = std::min(i + 1, shell.radial - 1);
            const Two stretch{dot(displacements[i], slots[i].u), dot(displacements[next], slots[next].u)};
            for_each_basis(lengths(slots, i, shell.radial), inverse.radial, kr,
                           [&](int k, Two, Two df) { changes[k] += stretch.a * df.a + stretch.b * df.b; });
        }
        for (int first = 0; first < angular_slots(shell); first += rows / 2) {
            const int count = std::min(rows / 2, shell.inner - first);
            tabulate_basis_and_slope(inverse.angular, slots + first, count);
            for (int i = 0; i < count; ++i) harmonics.push(slots[first + i], displacements[first + i], &angles[2 * i * lm]);
            accumulate(first ? add : assign, changes + kr, 2 * count);
        }
        project(b, shell, parameters, changes, dq, ds);
    }

    // dL/dc = A^T (dL/dS) + A'^T (dE/dS), and the same for the radial part with q in the place of S.
    void add_gradient(const Block<S>& b, const Shell& shell, const V* changes, const Sensitivities<V>& by, S* gradient) {
        const V* moments = &b.stores[shell.store];
        for (int k = 0; k < kr; ++k)
            for (int n = 0; n < nr; ++n) products[k * nr + n] = moments[k] * by.loss_by_q[n] + changes[k] * by.energy_by_q[n];
        add_lane_sums<S>(products.data(), kr * nr, gradient + shape.radial_at(b.type, shell.type));
        if (!angular_slots(shell)) return;
        multiply<V, V>(assign, products.data(), {moments + kr, lm, 1}, {by.loss_by_s, lm, 1}, ka, na, lm);
        multiply<V, V>(add, products.data(), {changes + kr, lm, 1}, {by.energy_by_s, lm, 1}, ka, na, lm);
        add_lane_sums<S>(products.data(), ka * na, gradient + shape.angular_at(b.type, shell.type));
    }

private:
    struct Cutoffs {
        S radial, angular;
    };

    Cutoffs cutoffs(const Block<S>& b, const Shell& shell) const {
        const int pair = b.type * shape.types + shell.type;
        return {S(1 / shape.radial_cutoff[pair]), S(1 / shape.angular_cutoff[pair])};
    }

    // Of slot i and the next, or padding if there is no next.
    static GNEP_INLINE Two lengths(const Slot<S>* slots, int i, int count) {
        return {slots[i].r, i + 1 < count ? slots[i + 1].r : V{} + S(far_away)};
    }

    int angular_slots(const Shell& shell) const { return lm ? shell.inner : 0; }

    // Contracts moments with the coefficients.
    void project(const Block<S>& b, const Shell& shell, const S* parameters, const V* moments, V* q, V* s) const {
        multiply<V, S>(add, q, {parameters + shape.radial_at(b.type, shell.type), 1, nr}, {moments, 0, 1}, nr, 1, kr);
        if (angular_slots(shell))
            multiply<V, S>(add, s, {parameters + shape.angular_at(b.type, shell.type), 1, na}, {moments + kr, 1, lm}, na, lm, ka);
    }

    void tabulate_basis_and_slope(S inverse_cutoff, const Slot<S>* slots, int count) {
        const int size = ka;
        for (int i = 0; i < count; i += 2) {
            V *const row = &basis[2 * i * size], *const next = row + 2 * size;
            for_each_basis(lengths(slots, i, count), inverse_cutoff, size,
                           [&](int k, Two f, Two df) { row[k] = f.a, row[size + k] = df.a, next[k] = f.b, next[size + k] = df.b; });
        }
    }

    void accumulate(Store store, V* angular, int depth) {
        multiply<V, V>(store, angular, {basis.data(), 1, ka}, {angles.data(), 1, lm}, ka, lm, depth);
    }

    const Shape& shape;
    const int kr, nr, ka, na, lm;
    const Harmonics<S> harmonics;
    std::vector<V> basis, angles, table, products;
};

}  // namespace gnep
