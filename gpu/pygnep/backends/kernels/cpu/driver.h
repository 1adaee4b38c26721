// Prediction and the loss gradient for whole frames: sorts atoms into blocks and deals the blocks out to threads.
// The deal is fixed, not first come first served, so that a given thread count always sums in the same order.
#pragma once

#include <numeric>

#include "pool.h"
#include "table_reader.h"
#include "worker.h"

namespace gnep {

template <class S>
class Driver {
    static constexpr int width = lane_count<S>;
    static constexpr int atoms_per_thread = 384;  // at a time: their blocks fit the second-level cache

public:
    const Shape shape;
    const int threads;
    Pool pool;

    Driver(Shape model_shape, int threads) : shape(std::move(model_shape)), threads(threads) {}
    Driver(const Driver&) = delete;

    // Energies for each atom, forces, and a virial for each frame. Without weights they are those of ZBL alone.
    void predict(const Weights<S>* weights, bool repulsion, const Pairs<S>& pairs, double* energies, double* forces, double* virials) {
        for_each_group(pairs, nullptr, pairs.frames, [&](std::int64_t first_frame) {
            const std::int64_t first_atom = pairs.frame_start[first_frame];
            for_each_block(pairs, false, [&](Team& team, Block<S>& block) {
                const Lanes<S> energy = weights ? team.worker.forward(block, *weights, repulsion, team.sums()) : team.worker.repel(block, team.sums());
                for (int lane = 0; lane < block.size; ++lane) energies[first_atom + block.atoms[lane]] = energy[lane];
            });
            const Team& total = sum_teams();
            double* out = forces + 3 * first_atom;
            for (const Vec4<S>& force : total.forces) *out++ = force.x, *out++ = force.y, *out++ = force.z;
            for (std::size_t f = 0; f < frame_ids.size(); ++f) std::copy_n(total.frames[f].virial, 6, virials + 6 * (first_frame + f));
        });
    }

    // The network's inputs for each atom.
    void describe(const Weights<S>& weights, const Pairs<S>& pairs, S* out) {
        const int size = shape.descriptors();
        for_each_group(pairs, nullptr, pairs.frames, [&](std::int64_t) {
            for_each_block(pairs, false, [&](Team& team, Block<S>& block) {
                team.worker.describe(block, weights);
                for (int lane = 0; lane < block.size; ++lane)
                    for (int d = 0; d < size; ++d) out[refs[block.atoms[lane]].row * size + d] = block.inputs[d][lane];
            });
        });
    }

    // The gradient of the loss on a batch of frames. Their unweighted squared errors are added to `squared_errors`.
    void gradient(const Weights<S>& weights, const Pairs<S>& pairs, const Targets<S>& targets, const std::int64_t* batch,
                  std::int64_t batch_size, const double* factors, S* out, double* squared_errors) {
        int most_threads = 0;
        for_each_group(pairs, batch, batch_size, [&](std::int64_t) {
            for_each_block(pairs, true, [&](Team& team, Block<S>& block) { team.worker.forward(block, weights, false, team.sums()); });
            differentiate_loss(sum_teams(), pairs, targets, factors, squared_errors);
            pool.run(active, [&](int thread) {
                // Last first: those blocks are still in the cache.
                for (int turn = turns(thread) - 1; turn >= 0; --turn)
                    teams[thread]->worker.backward(teams[thread]->blocks[turn], weights, force_bar.data(), frame_bar.data());
            });
            most_threads = std::max(most_threads, active);
        });
        for (int thread = 0; thread < most_threads; ++thread) teams[thread]->worker.collect_gradient(thread ? add : assign, out);
    }

private:
    struct Team {
        Worker<S> worker;
        std::vector<Block<S>> blocks;
        std::vector<Vec4<S>> forces;  // this thread's share, for the atoms and frames in hand
        std::vector<FrameValues<double>> frames;

        explicit Team(const Shape& shape) : worker(shape) {}
        Sums<S> sums() { return {forces.data(), frames.data()}; }
    };

    struct Span {
        int first, size;
    };

    // Takes the frames (all of them if `batch` is null) in groups of equal size, planning each before it is visited.
    template <class Visit>
    void for_each_group(const Pairs<S>& pairs, const std::int64_t* batch, std::int64_t count, Visit visit) {
        const auto frame_at = [&](std::int64_t i) { return batch ? batch[i] : i; };
        for (const auto& team : teams) team->worker.forget_parameters();
        std::int64_t atoms = 0;
        for (std::int64_t i = 0; i < count; ++i) atoms += pairs.frame_start[frame_at(i) + 1] - pairs.frame_start[frame_at(i)];
        const std::int64_t room = std::int64_t(threads) * std::max(atoms_per_thread, 4 * width * shape.types);
        const std::int64_t share = atoms / std::max<std::int64_t>(1, (atoms + room / 2) / room);
        for (std::int64_t next = 0; next < count;) {
            const std::int64_t first = next;
            refs.clear(), frame_ids.clear();
            do {
                const std::int64_t frame = frame_at(next++);
                for (std::int64_t row = pairs.frame_start[frame]; row < pairs.frame_start[frame + 1]; ++row)
                    refs.push_back({row, int(frame_ids.size())});
                frame_ids.push_back(frame);
            } while (next < count && std::int64_t(refs.size()) < share);
            plan_blocks(pairs);
            visit(first);
        }
    }

    // Sorts by type and, to save padding, by the number of neighbours. Large frames keep their order, and so their locality.
    void plan_blocks(const Pairs<S>& pairs) {
        const int atoms = int(refs.size()), levels = atoms <= 8192 ? 64 : 1;
        keys.resize(atoms), order.resize(atoms);
        starts.assign(shape.types * levels + 1, 0);
        for (int atom = 0; atom < atoms; ++atom) {
            const std::int64_t* bounds = pairs.bounds + 2 * shape.types * refs[atom].row;
            std::int64_t angular = 0;
            for (int other = 0; other < shape.types; ++other) angular += bounds[2 * other + 1] - bounds[2 * other];
            keys[atom] = pairs.types[refs[atom].row] * levels + int(std::min<std::int64_t>(angular, levels - 1));
            ++starts[keys[atom] + 1];
        }
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        spans.clear();
        for (int type = 0; type < shape.types; ++type)
            for (int first = starts[type * levels], end = starts[(type + 1) * levels]; first < end; first += width)
                spans.push_back({first, std::min(width, end - first)});
        for (int atom = 0; atom < atoms; ++atom) order[starts[keys[atom]]++] = atom;

        active = std::clamp(int(spans.size()), 1, threads);
        while (int(teams.size()) < active) teams.push_back(std::make_unique<Team>(shape));
    }

    int turns(int thread) const { return (int(spans.size()) - thread + active - 1) / active; }

    // With `keep`, every block stays in memory for the backward pass.
    template <class Visit>
    void for_each_block(const Pairs<S>& pairs, bool keep, Visit visit) {
        pool.run(active, [&](int thread) {
            Team& team = *teams[thread];
            TableReader<S> reader(shape, pairs, refs.data(), keep);
            team.forces.assign(refs.size(), Vec4<S>{});
            team.frames.assign(frame_ids.size(), {});
            for (int turn = 0; turn < turns(thread); ++turn) {
                const std::size_t place = keep ? turn : 0;
                if (team.blocks.size() <= place) team.blocks.emplace_back(shape);
                const Span span = spans[turn * active + thread];
                reader.read(team.blocks[place], &order[span.first], span.size);
                if (turn + 1 < turns(thread)) {
                    const Span next = spans[(turn + 1) * active + thread];
                    reader.announce(&order[next.first], next.size);
                }
                visit(team, team.blocks[place]);
            }
        });
    }

    const Team& sum_teams() {
        Team& total = *teams[0];
        for (int thread = 1; thread < active; ++thread) {
            const Team& part = *teams[thread];
            for (std::size_t i = 0; i < refs.size(); ++i) {
                Vec4<S>& force = total.forces[i];
                force.x += part.forces[i].x, force.y += part.forces[i].y, force.z += part.forces[i].z;
            }
            for (std::size_t f = 0; f < frame_ids.size(); ++f) total.frames[f] += part.frames[f];
        }
        return total;
    }

    // The derivative of the pseudo-Huber loss by the residual, over the residual. It is 2 where delta is infinite.
    static S huber_slope(S square, double delta) { return S(2) / std::sqrt(1 + square * S(1 / (delta * delta))); }

    void differentiate_loss(const Team& total, const Pairs<S>& pairs, const Targets<S>& t, const double* factors, double* squared_errors) {
        force_bar.resize(refs.size()), frame_bar.resize(frame_ids.size());
        double force_squares = 0;
        for (std::size_t atom = 0; atom < refs.size(); ++atom) {
            const S* label = t.forces + 3 * refs[atom].row;
            const Vec4<S>& force = total.forces[atom];
            const Vec3<S> error{force.x - label[0], force.y - label[1], force.z - label[2]};
            const S square = dot(error, error);
            const S slope = S(factors[1]) * t.force_weight[refs[atom].row] * huber_slope(square, t.huber[1]);
            force_bar[atom] = {slope * error.x, slope * error.y, slope * error.z, 0};
            force_squares += square;
        }
        squared_errors[1] += force_squares;
        for (std::size_t f = 0; f < frame_ids.size(); ++f) {
            const std::int64_t id = frame_ids[f];
            const double per_atom = 1.0 / double(pairs.frame_start[id + 1] - pairs.frame_start[id]);
            const S error = S(total.frames[f].energy * per_atom - t.energy[id]);
            frame_bar[f].energy = S(factors[0] * t.energy_weight[id] * per_atom) * error * huber_slope(error * error, t.huber[0]);
            squared_errors[0] += error * error;
            for (int c = 0; c < 6; ++c) {
                const S miss = t.virial_weight[id] > 0 ? S(total.frames[f].virial[c] * per_atom - t.virial[6 * id + c]) : S(0);
                const double weight = factors[2] * t.virial_weight[id] * per_atom * (c < 3 ? 1 : t.shear_weight);
                frame_bar[f].virial[c] = S(weight) * miss * huber_slope(miss * miss, t.huber[2]);
                squared_errors[2] += miss * miss;
            }
        }
    }

    int active = 1;
    std::vector<std::unique_ptr<Team>> teams;
    std::vector<std::int64_t> frame_ids;
    std::vector<AtomRef> refs;
    std::vector<int> keys, starts, order;
    std::vector<Span> spans;
    std::vector<Vec4<S>> force_bar;
    std::vector<FrameValues<S>> frame_bar;
};

}  // namespace gnep
