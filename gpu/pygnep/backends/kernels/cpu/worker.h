// One thread's passes over a block: forward to energies, forces and virials, and backward to the loss gradient.
// The symbols are those of docs/method.md.
#pragma once

#include "descriptor.h"
#include "pair_kernels.h"

namespace gnep {

// A frame's energy and its virial (xx yy zz xy yz zx), or the derivatives of the loss by them.
template <class S>
struct FrameValues {
    S energy, virial[6];
};

template <class S>
class Worker {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;

public:
    // This thread's share of the sums, for the atoms and frames in hand.
    std::vector<Vec3<S>> forces;
    std::vector<FrameValues<double>> frames;

    explicit Worker(const Shape& s)
        : shape(s), kernels(s), angular(s), lm(s.harmonics()), size(s.descriptors()),
          neuron_vectors((s.neurons + width - 1) / width),
          radial_table(s.types * s.radial_k), angular_table(s.angular_k * lm * s.types),
          ds(s.angular_n * lm), s_bar(ds.size()), dx(size + 1), q_bar(size), p(s.neurons), z_bar(s.neurons),
          products(std::max(s.radial_k * s.radial_n, s.angular_k * s.angular_n)),
          transposed(width * neuron_vectors), gradient(s.parameters()),
          hidden_gradient(s.types * (size + 1) * neuron_vectors), zbl(s.zbl.size() * sizeof(S) / sizeof(Zbl<S>)) {
        std::copy(s.zbl.begin(), s.zbl.end(), reinterpret_cast<S*>(zbl.data()));
    }

    // Fills the block's moments, projections and inputs.
    void describe(Block<S>& b, const Weights<S>& w) {
        for (const Shell<S>& shell : b.shells)
            kernels.moments(shell, &b.slots[shell.first], radial_of(b.radial_moments, shell), angular_of(b.angular_moments, shell));
        V* x = b.inputs.data();
        project(b, w, b.radial_moments, b.angular_moments, x, b.projections);
        angular.values(b.projections.data(), x + shape.radial_n);
        for (int d = 0; d < size; ++d) x[d] = x[d] * w.scale[d] - w.shift[d];
        x[size] = V{} - S(1);
    }

    // Adds the block to `forces` and `frames`, and returns the energies of its atoms.
    V forward(Block<S>& b, const Weights<S>& w, const AtomRef* refs, bool repulsion) {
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
        scatter(b, refs, energy);
        return energy;
    }

    // The same for ZBL alone.
    V repel(const Block<S>& b, const AtomRef* refs) {
        pair_vectors.assign(b.slot_count, Vec3<V>{});
        const V energy = add_repulsion(b);
        scatter(b, refs, energy);
        return energy;
    }

    // Adds the block's part of the loss gradient, given dL/dF for each atom and dL/dE, dL/dW for each frame.
    void backward(Block<S>& b, const Weights<S>& w, const AtomRef* refs, const Vec3<S>* force_bar, const FrameValues<S>* frame_bar) {
        const V a = displace(b, refs, force_bar, frame_bar);
        for (const Shell<S>& shell : b.shells)
            kernels.pushforward(shell, &b.slots[shell.first], &pair_vectors[shell.first], radial_of(radial_table, shell),
                                angular_of(angular_table, shell));
        project(b, w, radial_table, angular_table, dx.data(), ds);
        angular.tangent(b.projections.data(), ds.data(), &dx[shape.radial_n]);
        for (int d = 0; d < size; ++d) dx[d] *= w.scale[d];
        backward_network(b, w, a);
        backward_coefficients(b);
    }

    // Moves the gradient summed so far into `out`.
    void collect_gradient(Store store, S* out) {
        const int neurons = shape.neurons, rows = shape.types * (size + 1);
        for (int row = 0; row < rows; ++row)
            std::copy_n(scalars<S>(&hidden_gradient[row * neuron_vectors]), neurons, &gradient[shape.hidden_at(0) + row * neurons]);
        for (std::size_t i = 0; i < gradient.size(); ++i) out[i] = store == add ? out[i] + gradient[i] : gradient[i];
        std::fill(gradient.begin(), gradient.end(), S(0));
        std::fill(hidden_gradient.begin(), hidden_gradient.end(), V{});
    }

private:
    V* radial_of(std::vector<V>& table, const Shell<S>& shell) const { return table.data() + shell.type * shape.radial_k; }
    V* angular_of(std::vector<V>& table, const Shell<S>& shell) const { return table.data() + shell.type * shape.angular_k * lm; }

    // Contracts moments with the coefficients: the radial descriptor q[n], and S[n][lm].
    void project(const Block<S>& b, const Weights<S>& w, std::vector<V>& radial, std::vector<V>& angles, V* q, std::vector<V>& s) {
        std::fill_n(q, shape.radial_n, V{});
        Store store = assign;
        for (const Shell<S>& shell : b.shells) {
            multiply<V, S>(add, q, {w.parameters + shape.radial_at(b.type, shell.type), 1, shape.radial_n},
                           {radial_of(radial, shell), 0, 1}, shape.radial_n, 1, shape.radial_k);
            if (!shell.angular) continue;
            multiply<V, S>(store, s.data(), {w.parameters + shape.angular_at(b.type, shell.type), 1, shape.angular_n},
                           {angular_of(angles, shell), 1, lm}, shape.angular_n, lm, shape.angular_k);
            store = add;
        }
        if (store == assign) std::fill(s.begin(), s.end(), V{});
    }

    // Takes a derivative by the neurons' inputs back to one by the unscaled descriptor.
    void to_descriptor(const Weights<S>& w, const S* w0, const V* by_neuron, V* out) const {
        multiply<V, S>(assign, out, {w0, shape.neurons, 1}, {by_neuron, 0, 1}, size, 1, shape.neurons);
        for (int d = 0; d < size; ++d) out[d] *= w.scale[d];
    }

    void pull_back(Block<S>& b, const Weights<S>& w) {
        if (int(pair_vectors.size()) < b.slot_count) pair_vectors.resize(b.slot_count);
        angular.gradient(b.projections.data(), b.slopes.data() + shape.radial_n, s_bar.data());
        for (const Shell<S>& shell : b.shells) {
            multiply<V, S>(assign, radial_table.data(), {w.parameters + shape.radial_at(b.type, shell.type), shape.radial_n, 1},
                           {b.slopes.data(), 0, 1}, shape.radial_k, 1, shape.radial_n);
            if (shell.angular)
                multiply<V, S>(assign, angular_table.data(), {w.parameters + shape.angular_at(b.type, shell.type), shape.angular_n, 1},
                               {s_bar.data(), 1, lm}, shape.angular_k, lm, shape.angular_n);
            kernels.pullback(shell, &b.slots[shell.first], radial_table.data(), angular_table.data(), &pair_vectors[shell.first]);
        }
    }

    V add_repulsion(const Block<S>& b) {
        V energy{};
        if (zbl.empty()) return energy;
        for (const Shell<S>& shell : b.shells) {
            const Zbl<S>& pair = zbl[b.type * shape.types + shell.type];
            for (int s = shell.first; s < shell.first + shell.inner; ++s) {
                const Slot<S>& slot = b.slots[s];
                if (!any_below<S>(slot.r, pair.reach)) continue;
                const PairEnergy<V> half = half_repulsion(pair, slot.r, slot.inverse_r, [](V x) { return lane_exp(x); });
                Vec3<V>& g = pair_vectors[s];
                energy += half.energy;
                g.x += half.slope * slot.u.x, g.y += half.slope * slot.u.y, g.z += half.slope * slot.u.z;
            }
        }
        return energy;
    }

    // F_i += G, F_j -= G and W -= r x G. A padded pair has G = 0, so it needs no test.
    void scatter(const Block<S>& b, const AtomRef* refs, V energy) {
        Vec3<V> own{};
        V virial[6] = {};
        Vec3<S>* const f = forces.data();
        for (int s = 0; s < b.slot_count; ++s) {
            const Slot<S>& slot = b.slots[s];
            const Vec3<V>& g = pair_vectors[s];
            const V x = slot.u.x * slot.r, y = slot.u.y * slot.r, z = slot.u.z * slot.r;
            own.x += g.x, own.y += g.y, own.z += g.z;
            virial[0] -= x * g.x, virial[1] -= y * g.y, virial[2] -= z * g.z;
            virial[3] -= x * g.y, virial[4] -= y * g.z, virial[5] -= z * g.x;
            for (int lane = 0; lane < b.size; ++lane) {
                Vec3<S>& other = f[slot.neighbor[lane]];
                other.x -= g.x[lane], other.y -= g.y[lane], other.z -= g.z[lane];
            }
        }
        for (int lane = 0; lane < b.size; ++lane) {
            Vec3<S>& force = f[b.atoms[lane]];
            force.x += own.x[lane], force.y += own.y[lane], force.z += own.z[lane];
            FrameValues<double>& frame = frames[refs[b.atoms[lane]].frame];
            frame.energy += energy[lane];
            for (int c = 0; c < 6; ++c) frame.virial[c] += virial[c][lane];
        }
    }

    // Sets d = U_i - U_j - M r for each pair, and returns a = dL/dE for each atom (zero in an empty lane).
    V displace(const Block<S>& b, const AtomRef* refs, const Vec3<S>* force_bar, const FrameValues<S>* frame_bar) {
        if (int(pair_vectors.size()) < b.slot_count) pair_vectors.resize(b.slot_count);
        V a{}, m[6] = {};
        Vec3<V> own{};
        for (int lane = 0; lane < b.size; ++lane) {
            const Vec3<S>& u = force_bar[b.atoms[lane]];
            const FrameValues<S>& frame = frame_bar[refs[b.atoms[lane]].frame];
            a[lane] = frame.energy, own.x[lane] = u.x, own.y[lane] = u.y, own.z[lane] = u.z;
            for (int c = 0; c < 6; ++c) m[c][lane] = c < 3 ? frame.virial[c] : frame.virial[c] / 2;
        }
        for (int s = 0; s < b.slot_count; ++s) {
            Vec3<V>& d = pair_vectors[s];
            for (int lane = 0; lane < width; ++lane) {
                const Vec3<S>& u = force_bar[b.slots[s].neighbor[lane]];
                scalars<S>(&d.x)[lane] = u.x, scalars<S>(&d.y)[lane] = u.y, scalars<S>(&d.z)[lane] = u.z;
            }
        }
        for (int s = 0; s < b.slot_count; ++s) {
            const Slot<S>& slot = b.slots[s];
            Vec3<V>& d = pair_vectors[s];
            d.x = own.x - d.x - slot.r * dot<V>({m[0], m[3], m[5]}, slot.u);
            d.y = own.y - d.y - slot.r * dot<V>({m[3], m[1], m[4]}, slot.u);
            d.z = own.z - d.z - slot.r * dot<V>({m[5], m[4], m[2]}, slot.u);
        }
        return a;
    }

    // From the change dx of the inputs to the network's gradient, and to q_bar.
    void backward_network(const Block<S>& b, const Weights<S>& w, V a) {
        const int neurons = shape.neurons;
        const S *w0 = w.parameters + shape.hidden_at(b.type), *w1 = w.parameters + shape.output_at(b.type);
        S* w1_gradient = &gradient[shape.output_at(b.type)];
        multiply<V, S>(assign, z_bar.data(), {w0, 1, neurons}, {dx.data(), 0, 1}, neurons, 1, size);
        for (int i = 0; i < neurons; ++i) {
            const V h = b.activations[i], dz = z_bar[i], slope = S(1) - h * h, term = a * h + slope * dz;
            w1_gradient[i] += lane_sum<S>(&term);
            p[i] = w1[i] * slope;
            z_bar[i] = p[i] * (a - S(2) * h * dz);
        }
        w1_gradient[neurons] -= lane_sum<S>(&a);
        to_descriptor(w, w0, z_bar.data(), q_bar.data());
        add_hidden_gradient(b, b.inputs.data(), z_bar.data(), size + 1);
        add_hidden_gradient(b, dx.data(), p.data(), size);
    }

    // This sum runs over atoms, so for once the neurons go into the lanes.
    void add_hidden_gradient(const Block<S>& b, const V* inputs, V* by_neuron, int rows) {
        const int neurons = shape.neurons;
        for (int lane = 0; lane < b.size; ++lane) {
            S* row = scalars<S>(&transposed[lane * neuron_vectors]);
            for (int i = 0; i < neurons; ++i) row[i] = scalars<S>(by_neuron)[i * width + lane];
        }
        multiply<V, S>(add, &hidden_gradient[b.type * (size + 1) * neuron_vectors], {reinterpret_cast<const S*>(inputs), width, 1},
                       {transposed.data(), 1, neuron_vectors}, rows, neuron_vectors, b.size);
    }

    // dL/dc = A^T (dL/dS) + A'^T (dE/dS), and the same for the radial part with q in the place of S.
    void backward_coefficients(Block<S>& b) {
        const int kr = shape.radial_k, nr = shape.radial_n, ka = shape.angular_k, na = shape.angular_n;
        const V *s = b.projections.data(), *g = b.slopes.data();
        angular.gradient(s, q_bar.data() + nr, s_bar.data());
        angular.add_curvature(s, ds.data(), g + nr, s_bar.data());
        V* const energy_by_s = ds.data();  // ds has served its turn
        angular.gradient(s, g + nr, energy_by_s);
        for (const Shell<S>& shell : b.shells) {
            const V *moments = radial_of(b.radial_moments, shell), *changes = radial_of(radial_table, shell);
            for (int k = 0; k < kr; ++k)
                for (int n = 0; n < nr; ++n) products[k * nr + n] = moments[k] * q_bar[n] + changes[k] * g[n];
            add_products(shape.radial_at(b.type, shell.type), kr * nr);
            if (!shell.angular) continue;
            multiply<V, V>(assign, products.data(), {angular_of(b.angular_moments, shell), lm, 1}, {s_bar.data(), lm, 1}, ka, na, lm);
            multiply<V, V>(add, products.data(), {angular_of(angular_table, shell), lm, 1}, {energy_by_s, lm, 1}, ka, na, lm);
            add_products(shape.angular_at(b.type, shell.type), ka * na);
        }
    }

    void add_products(int start, int count) {
        for (int i = 0; i < count; ++i) gradient[start + i] += lane_sum<S>(&products[i]);
    }

    const Shape& shape;
    PairKernels<S> kernels;
    const AngularDescriptor<S> angular;
    const int lm, size, neuron_vectors;
    std::vector<V> radial_table, angular_table;  // dE/dA going forward, A' going backward
    std::vector<V> ds, s_bar, dx, q_bar, p, z_bar, products, transposed;
    std::vector<Vec3<V>> pair_vectors;  // G going forward, d going backward
    std::vector<S> gradient;
    std::vector<V> hidden_gradient;  // with each row padded to whole vectors
    std::vector<Zbl<S>> zbl;
};

}  // namespace gnep
