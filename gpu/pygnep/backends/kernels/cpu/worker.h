// One thread's passes over a block: forward to energies, forces and virials, and backward to the loss gradient.
// The symbols are those of docs/method.md.
#pragma once

#include "descriptor.h"
#include "mixed_kernels.h"
#include "pair_kernels.h"

namespace gnep {

// A frame's energy and its virial (xx yy zz xy yz zx), or the derivatives of the loss by them.
template <class S>
struct FrameValues {
    S energy, virial[6];

    void operator+=(const FrameValues& other) {
        energy += other.energy;
        for (int c = 0; c < 6; ++c) virial[c] += other.virial[c];
    }
};

// Where a thread adds its share of the forces on atoms and of the frames' totals.
template <class S>
struct Sums {
    Vec4<S>* forces;
    FrameValues<double>* frames;
};

template <class S>
class Worker {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;

public:
    explicit Worker(const Shape& s)
        : shape(s), kernels(s), mixed(s), angular(s), size(s.descriptors()), neuron_vectors(vectors_for<S>(s.neurons)),
          ds(s.angular_n * s.harmonics()), s_bar(ds.size()), dx(size + 1), q_bar(size), p(s.neurons), z_bar(s.neurons),
          transposed(width * neuron_vectors), zbl(s.zbl.size() * sizeof(S) / sizeof(Zbl<S>)) {
        std::copy(s.zbl.begin(), s.zbl.end(), reinterpret_cast<S*>(zbl.data()));
    }

    // To be called whenever the weights may have changed.
    void forget_parameters() { mixed.forget_parameters(); }

    // Fills the block's stores, projections and inputs.
    void describe(Block<S>& b, const Weights<S>& w) {
        int stored = 0;
        for (Shell& shell : b.shells) {
            shell.store = stored;
            stored += shell.mixed ? mixed.store_size(shell) : kernels.store_size();
        }
        grow(b.stores, stored);
        V *x = b.inputs.data(), *s = b.projections.data();
        sum_over_shells(b, x, s, [&](const Shell& shell) {
            if (shell.mixed) mixed.describe(b, shell, w.parameters, x, s);
            else kernels.describe(b, shell, w.parameters, x, s);
        });
        angular.values(s, x + shape.radial_n);
        for (int d = 0; d < size; ++d) x[d] = x[d] * w.scale[d] - w.shift[d];
        x[size] = V{} - S(1);
    }

    // Adds the block to the sums, and returns the energies of its atoms.
    V forward(Block<S>& b, const Weights<S>& w, bool repulsion, const Sums<S>& sums) {
        describe(b, w);
        const int neurons = shape.neurons;
        const S *w0 = w.parameters + shape.hidden_at(b.type), *w1 = w.parameters + shape.output_at(b.type);
        V* h = b.activations.data();
        multiply<V, S>(assign, h, {w0, 1, neurons}, {b.inputs.data(), 0, 1}, neurons, 1, size + 1);
        V energy = V{} - w1[neurons];
        for (int i = 0; i < neurons; ++i) {
            h[i] = lane_tanh(h[i]);
            energy += w1[i] * h[i];
            p[i] = w1[i] * (S(1) - h[i] * h[i]);
        }
        to_descriptor(w, w0, p.data(), b.slopes.data());
        pull_back(b, w);
        if (repulsion) energy += add_repulsion(b);
        scatter(b, energy, sums);
        return energy;
    }

    // Returns, for each slot of the block that went forward last, the derivative of the atom's energy by the pair vector.
    const Vec3<V>* pair_gradients() const { return pair_vectors.data(); }

    // The same as `forward`, for ZBL alone.
    V repel(const Block<S>& b, const Sums<S>& sums) {
        pair_vectors.assign(b.slot_count, Vec3<V>{});
        const V energy = add_repulsion(b);
        scatter(b, energy, sums);
        return energy;
    }

    // Adds the block's part of the loss gradient, given dL/dF for each atom and dL/dE, dL/dW for each frame.
    void backward(Block<S>& b, const Weights<S>& w, const Vec4<S>* force_bar, const FrameValues<S>* frame_bar) {
        grow(gradient, shape.parameters()), grow(hidden_gradient, shape.types * (size + 1) * neuron_vectors);
        grow(changes, int(b.shells.size()) * kernels.store_size());
        const V a = displace(b, force_bar, frame_bar);
        sum_over_shells(b, dx.data(), ds.data(), [&](const Shell& shell) {
            if (shell.mixed) mixed.pushforward(b, shell, &pair_vectors[shell.first], dx.data(), ds.data());
            else kernels.pushforward(b, shell, w.parameters, &pair_vectors[shell.first], changes_of(b, shell), dx.data(), ds.data());
        });
        angular.tangent(b.projections.data(), ds.data(), dx.data() + shape.radial_n);
        for (int d = 0; d < size; ++d) dx[d] *= w.scale[d];
        backward_network(b, w, a);
        backward_coefficients(b);
    }

    // Moves the gradient summed so far into `out`.
    void collect_gradient(Store store, S* __restrict out) {
        const int neurons = shape.neurons, rows = shape.types * (size + 1);
        S* __restrict const sum = gradient.data();
        for (int i = 0, end = int(gradient.size()); i < end; ++i) out[i] = (store == add ? out[i] : S(0)) + sum[i], sum[i] = 0;
        for (int row = 0; row < rows; ++row) add_first<S>(&hidden_gradient[row * neuron_vectors], neurons, out + shape.hidden_at(0) + row * neurons);
        std::fill(hidden_gradient.begin(), hidden_gradient.end(), V{});
    }

private:
    template <class T>
    static void grow(std::vector<T>& values, int least) {
        if (int(values.size()) < least) values.resize(least);
    }

    V* changes_of(const Block<S>& b, const Shell& shell) { return &changes[(&shell - b.shells.data()) * kernels.store_size()]; }

    template <class Add>
    void sum_over_shells(const Block<S>& b, V* q, V* s, Add add_shell) const {
        const int entries = int(b.projections.size());
        std::fill_n(q, shape.radial_n, V{}), std::fill_n(s, entries, V{});
        for (const Shell& shell : b.shells) add_shell(shell);
        b.join(q, shape.radial_n), b.join(s, entries);
    }

    // Takes a derivative by the neurons' inputs back to one by the unscaled descriptor.
    void to_descriptor(const Weights<S>& w, const S* w0, const V* by_neuron, V* out) const {
        multiply<V, S>(assign, out, {w0, shape.neurons, 1}, {by_neuron, 0, 1}, size, 1, shape.neurons);
        for (int d = 0; d < size; ++d) out[d] *= w.scale[d];
    }

    void pull_back(Block<S>& b, const Weights<S>& w) {
        grow(pair_vectors, b.slot_count);
        angular.gradient(b.projections.data(), b.slopes.data() + shape.radial_n, s_bar.data());
        for (const Shell& shell : b.shells) {
            if (shell.mixed) mixed.pullback(b, shell, b.slopes.data(), s_bar.data(), &pair_vectors[shell.first]);
            else kernels.pullback(b, shell, w.parameters, b.slopes.data(), s_bar.data(), &pair_vectors[shell.first]);
        }
    }

    V add_repulsion(const Block<S>& b) {
        V energy{};
        if (zbl.empty()) return energy;
        for (const Shell& shell : b.shells) {
            const Zbl<S>* forms = &zbl[b.type * shape.types + shell.type];
            V reach = V{} + forms->reach;
            if (shell.mixed)
                for (int kind = 0; kind < std::min(width, shape.types - shell.type); ++kind) reach[kind] = forms[kind].reach;
            for (int s = shell.first; s < shell.first + shell.inner; ++s) {
                const Slot<S>& slot = b.slots[s];
                const Indices<S> kinds = shell.mixed ? slot.kind : Indices<S>{};
                // Close pairs are rare, so the types among them are taken one after another.
                for (V r = slot.r; const unsigned close = lanes_below<S>(r - look_up(reach, kinds), 0);) {
                    const auto kind = kinds[__builtin_ctz(close)];
                    const V far = V{} + S(far_away);
                    const auto half = half_repulsion(forms[kind], kinds == kind ? r : far, slot.inverse_r, [](V x) { return lane_exp(x); });
                    Vec3<V>& g = pair_vectors[s];
                    energy += half.energy;
                    g.x += half.slope * slot.u.x, g.y += half.slope * slot.u.y, g.z += half.slope * slot.u.z;
                    r = kinds == kind ? far : r;
                }
            }
        }
        b.join(&energy, 1);
        return energy;
    }

    // F_i += G, F_j -= G and W -= r x G. A padded pair has G = 0, so it needs no test.
    void scatter(const Block<S>& b, V energy, const Sums<S>& sums) {
        Vec3<V> own{};
        V virial[6] = {};
        Vec4<S>* const forces = sums.forces;
        for (int s = 0; s < b.slot_count; ++s) {
            const Slot<S>& slot = b.slots[s];
            const Vec3<V> g = pair_vectors[s];
            const V x = slot.u.x * slot.r, y = slot.u.y * slot.r, z = slot.u.z * slot.r;
            own.x -= g.x, own.y -= g.y, own.z -= g.z;
            virial[0] -= x * g.x, virial[1] -= y * g.y, virial[2] -= z * g.z;
            virial[3] -= x * g.y, virial[4] -= y * g.z, virial[5] -= z * g.x;
            subtract_at(forces, slot.neighbor, g);
        }
        subtract_at(forces, b.atoms, own);
        V totals[6] = {virial[0], virial[1], virial[2], virial[3], virial[4], virial[5]};
        b.join(totals, 6);
        for (int lane = 0; lane < b.size; ++lane) {
            FrameValues<double>& frame = sums.frames[b.frames[lane]];
            frame.energy += energy[lane];
            for (int c = 0; c < 6; ++c) frame.virial[c] += totals[c][lane];
        }
    }

    // Sets d = U_i - U_j - M r for each pair, and returns a = dL/dE for each atom (zero in an empty lane).
    V displace(const Block<S>& b, const Vec4<S>* force_bar, const FrameValues<S>* frame_bar) {
        grow(pair_vectors, b.slot_count);
        V m[7] = {}, own[4], other[4];
        for (int lane = 0; lane < b.size; ++lane) {
            const FrameValues<S>& frame = frame_bar[b.frames[lane]];
            for (int c = 0; c < 6; ++c) m[c][lane] = c < 3 ? frame.virial[c] : frame.virial[c] / 2;
            m[6][lane] = frame.energy;
        }
        b.join(m, 7);
        gather(force_bar, b.atoms, own);
        for (int s = 0; s < b.slot_count; ++s) {
            const Slot<S>& slot = b.slots[s];
            gather(force_bar, slot.neighbor, other);
            pair_vectors[s] = {own[0] - other[0] - slot.r * dot<V>({m[0], m[3], m[5]}, slot.u),
                               own[1] - other[1] - slot.r * dot<V>({m[3], m[1], m[4]}, slot.u),
                               own[2] - other[2] - slot.r * dot<V>({m[5], m[4], m[2]}, slot.u)};
        }
        return m[6];
    }

    // From the change dx of the inputs to the network's gradient, and to q_bar.
    void backward_network(const Block<S>& b, const Weights<S>& w, V a) {
        const int neurons = shape.neurons;
        const S *w0 = w.parameters + shape.hidden_at(b.type), *w1 = w.parameters + shape.output_at(b.type);
        multiply<V, S>(assign, z_bar.data(), {w0, 1, neurons}, {dx.data(), 0, 1}, neurons, 1, size);
        grow(output_terms, neurons + 1);
        for (int i = 0; i < neurons; ++i) {
            const V h = b.activations[i], dz = z_bar[i], slope = S(1) - h * h;
            output_terms[i] = b.once(a * h + slope * dz);
            p[i] = w1[i] * slope;
            z_bar[i] = p[i] * (a - S(2) * h * dz);
        }
        output_terms[neurons] = b.once(-a);
        add_lane_sums<S>(output_terms.data(), neurons + 1, &gradient[shape.output_at(b.type)]);
        to_descriptor(w, w0, z_bar.data(), q_bar.data());
        add_hidden_gradient(b, b.inputs.data(), z_bar.data(), size + 1);
        add_hidden_gradient(b, dx.data(), p.data(), size);
    }

    // This sum runs over atoms, so for once the neurons go into the lanes.
    void add_hidden_gradient(const Block<S>& b, const V* inputs, const V* by_neuron, int rows) {
        transpose<S>(by_neuron, shape.neurons, transposed.data());
        multiply<V, S>(add, &hidden_gradient[b.type * (size + 1) * neuron_vectors], {reinterpret_cast<const S*>(inputs), width, 1},
                       {transposed.data(), 1, neuron_vectors}, rows, neuron_vectors, b.size);
    }

    void backward_coefficients(Block<S>& b) {
        const int nr = shape.radial_n;
        const V *s = b.projections.data(), *g = b.slopes.data();
        angular.gradient(s, q_bar.data() + nr, s_bar.data());
        angular.add_curvature(s, ds.data(), g + nr, s_bar.data());
        V* const energy_by_s = ds.data();  // ds has served its turn
        angular.gradient(s, g + nr, energy_by_s);
        const Sensitivities<V> by{q_bar.data(), s_bar.data(), g, energy_by_s};
        for (const Shell& shell : b.shells) {
            if (shell.mixed) mixed.add_gradient(b, shell, &pair_vectors[shell.first], by, gradient.data());
            else kernels.add_gradient(b, shell, changes_of(b, shell), by, gradient.data());
        }
    }

    const Shape& shape;
    PairKernels<S> kernels;
    MixedKernels<S> mixed;
    const AngularDescriptor<S> angular;
    const int size, neuron_vectors;
    std::vector<V> ds, s_bar, dx, q_bar, p, z_bar, transposed, output_terms;
    std::vector<V> changes;             // A' for each shell
    std::vector<Vec3<V>> pair_vectors;  // G going forward, d going backward
    std::vector<S> gradient;
    std::vector<V> hidden_gradient;  // with each row padded to whole vectors
    std::vector<Zbl<S>> zbl;
};

}  // namespace gnep
