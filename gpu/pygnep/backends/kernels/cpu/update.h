// One update of Adam or SOAP, and SOAP's refresh. training/optimizers.py has the array forms, and owns all the state.
#pragma once

#include <algorithm>
#include <vector>

#include "eigenvectors.h"
#include "pool.h"

namespace gnep {

struct StepScalars {
    double norm_gain, clip_ratio, clip_ceiling, first_beta, second_beta, epsilon, size, shrink;
    int slot;
};

// A parameter matrix. On each of its two sides it has eigenvectors (as columns) and the statistics that they come from.
template <class S>
struct RotatedMatrix {
    int start, rows, columns;
    S *left, *right, *left_statistics, *right_statistics;
};

// A matrix with its rows padded to whole vectors, as the right factor of a product must be.
template <class S>
class Padded {
    using V = Lanes<S>;
    static constexpr int width = lane_count<S>;

public:
    void load(const S* flat, int row_count, int column_count) {
        reshape(row_count, column_count);
        V* out = values.data();
        for (int i = 0; i < row_count; ++i)
            for (int j = 0; j < column_count; j += width) *out++ = load_first<S>(flat + i * column_count + j, column_count - j);
    }

    void store(S* flat) const {
        const V* in = values.data();
        for (int i = 0, row_count = rows, column_count = columns; i < row_count; ++i)
            for (int j = 0; j < column_count; j += width) store_first<S>(*in++, column_count - j, flat + i * column_count + j);
    }

    void transpose_of(const Padded& other) {
        reshape(other.columns, other.rows);
        for (int part = 0; part < other.vectors; ++part) transpose<S>(&other.values[part], other.rows, &values[part * width * vectors], other.vectors);
    }

    // x has `row_count` rows.
    void product(Store how, Factor<S> x, int row_count, const Padded& y) {
        reshape(row_count, y.columns);
        multiply<V, S>(how, values.data(), x, {y.values.data(), 1, vectors}, rows, vectors, y.rows);
    }

private:
    void reshape(int row_count, int column_count) {
        rows = row_count, columns = column_count, vectors = vectors_for<S>(columns);
        const std::size_t room = vectors_for<S>(rows) * width * vectors;
        if (values.size() < room) values.resize(room);
    }

    int rows = 0, columns = 0, vectors = 0;
    std::vector<V> values;
};

template <class S>
class Update {
    using V = Lanes<S>;
    static constexpr int parameters_for_a_thread = 8192;

public:
    int size = 0;
    S *parameters = nullptr, *mean = nullptr, *square = nullptr, *norm = nullptr, *recent = nullptr;
    std::vector<RotatedMatrix<S>> matrices;  // none for Adam

    Update(Pool& pool, int threads) : pool(pool), threads(threads) {}

    void run(S* gradient, const StepScalars& s) {
        const S factor = clipping(gradient, s);
        if (matrices.empty()) {
            scale(gradient, size, factor, gradient), adapt(gradient, 0, size, s), descend(gradient, 0, size, s);
            return;
        }
        for_each_stretch([&](Scratch& t, const RotatedMatrix<S>* first, const RotatedMatrix<S>* end) {
            const int start = first->start, count = int(end - first) * first->rows * first->columns;
            S* const clipped = recent + std::size_t(s.slot) * size;
            // With many elements the state has left the cache, and the products would wait for it piece by piece.
            const int matrix_count = int(end - first);
            prefetch(first->right, matrix_count * first->columns * first->columns), prefetch(first->left, matrix_count * first->rows * first->rows);
            scale(gradient + start, count, factor, clipped + start);
            for (const S* state : {mean, square, parameters}) prefetch(state + start, count);
            for (const RotatedMatrix<S>* m = first; m < end; ++m) {
                t.right.load(m->right, m->columns, m->columns), t.turned[m - first].transpose_of(t.right);
                rotate(t, {m->left, 1, m->rows}, clipped + m->start, t.right, *m, gradient + m->start);
            }
            adapt(gradient + start, start, count, s);
            for (const RotatedMatrix<S>* m = first; m < end; ++m)
                rotate(t, {m->left, m->rows, 1}, gradient + m->start, t.turned[m - first], *m, gradient + m->start);
            descend(gradient + start, start, count, s);
        });
    }

    // Finds the new bases, and carries Adam's averages over to them.
    void refresh(int waiting, double decay) {
        for_each_stretch([&](Scratch& t, const RotatedMatrix<S>* first, const RotatedMatrix<S>* end) {
            std::for_each(first, end, [&](const RotatedMatrix<S>& m) { refresh_matrix(t, m, waiting, S(decay)); });
        });
    }

private:
    static constexpr int longest_stretch = 16, parameters_in_a_stretch = 1536;

    struct Scratch {
        Padded<S> right, turned[longest_stretch], half, whole;
        std::vector<S> fresh, left_change, right_change;
        Eigensolver solver;
    };

    // A stretch is a few matrices of one shape, which fit the first-level cache. Each thread takes a part of every layer.
    template <class Visit>
    void for_each_stretch(Visit visit) {
        const int parts = std::clamp(size / parameters_for_a_thread, 1, threads);
        scratch.resize(parts);
        pool.run(parts, [&](int part) {
            for (const RotatedMatrix<S>*layer = matrices.data(), *end = layer, *last = layer + matrices.size(); layer < last; layer = end) {
                while (end < last && end->rows == layer->rows && end->columns == layer->columns) ++end;
                const int count = int(end - layer), stop = count * (part + 1) / parts;
                const int stretch = std::clamp(parameters_in_a_stretch / (layer->rows * layer->columns), 1, longest_stretch);
                for (int i = count * part / parts; i < stop; i += stretch) visit(scratch[part], layer + i, layer + std::min(i + stretch, stop));
            }
        });
    }

    void refresh_matrix(Scratch& t, const RotatedMatrix<S>& m, int waiting, S decay) const {
        add_statistics(t, m, waiting, decay);
        find_basis(t, m.left_statistics, m.left, m.rows, t.left_change);
        find_basis(t, m.right_statistics, m.right, m.columns, t.right_change);
        for (S* average : {mean + m.start, square + m.start}) {
            t.right.load(t.right_change.data(), m.columns, m.columns);
            rotate(t, {t.left_change.data(), 1, m.rows}, average, t.right, m, average);
            for (S& entry : t.left_change) entry *= entry;
            for (S& entry : t.right_change) entry *= entry;
        }
    }

    S clipping(const S* gradient, const StepScalars& s) {
        V squares{};
        for (int first = 0; first < size; first += lane_count<S>) {
            const V part = load_first<S>(gradient + first, size - first);
            squares += part * part;
        }
        const S length = std::sqrt(lane_sum<S>(&squares));
        *norm += (length - *norm) * S(s.norm_gain);
        const S limit = std::min(*norm * S(s.clip_ratio), S(s.clip_ceiling)) + S(1e-30);
        return limit / std::max(length, limit);
    }

    static void scale(const S* in, int count, S factor, S* out) {
        for (int i = 0; i < count; i += lane_count<S>) store_first<S>(load_first<S>(in + i, count - i) * factor, count - i, out + i);
    }

    // Turns a gradient into the direction of the step.
    void adapt(S* gradient, int start, int count, const StepScalars& s) const {
        const S first = S(s.first_beta), second = S(s.second_beta), epsilon = S(s.epsilon);
        S *const means = mean + start, *const squares = square + start;
        for (int i = 0; i < count; i += lane_count<S>) {
            const int left = count - i;
            const V g = load_first<S>(gradient + i, left);
            const V m = load_first<S>(means + i, left) * first + g, v = load_first<S>(squares + i, left) * second + g * g;
            store_first<S>(m, left, means + i), store_first<S>(v, left, squares + i);
            store_first<S>(m / (lane_sqrt<S>(v) + epsilon), left, gradient + i);
        }
    }

    void descend(const S* direction, int start, int count, const StepScalars& s) const {
        const S shrink = S(s.shrink), step = S(s.size);
        S* const values = parameters + start;
        for (int i = 0; i < count; i += lane_count<S>)
            store_first<S>(load_first<S>(values + i, count - i) * shrink - load_first<S>(direction + i, count - i) * step, count - i, values + i);
    }

    // out = left in right
    static void rotate(Scratch& t, Factor<S> left, const S* in, const Padded<S>& right, const RotatedMatrix<S>& m, S* out) {
        t.half.product(assign, {in, m.columns, 1}, m.rows, right);
        t.whole.product(assign, left, m.rows, t.half);
        t.whole.store(out);
    }

    void add_statistics(Scratch& t, const RotatedMatrix<S>& m, int waiting, S decay) const {
        Padded<S> &left = t.half, &right = t.whole, &sample = t.right;
        scale(m.left_statistics, m.rows * m.rows, decay, m.left_statistics);
        scale(m.right_statistics, m.columns * m.columns, decay, m.right_statistics);
        left.load(m.left_statistics, m.rows, m.rows), right.load(m.right_statistics, m.columns, m.columns);
        for (int slot = 0; slot < waiting; ++slot) {
            const S* gradient = recent + std::size_t(slot) * size + m.start;
            sample.load(gradient, m.rows, m.columns), t.turned[0].transpose_of(sample);
            left.product(add, {gradient, m.columns, 1}, m.rows, t.turned[0]);
            right.product(add, {gradient, 1, m.columns}, m.columns, sample);
        }
        left.store(m.left_statistics), right.store(m.right_statistics);
    }

    // `change` becomes the old basis, transposed, times the new one.
    static void find_basis(Scratch& t, const S* statistics, S* basis, int order, std::vector<S>& change) {
        t.fresh.resize(order * order), change.resize(order * order);
        t.solver.solve(statistics, order, t.fresh.data());
        t.right.load(t.fresh.data(), order, order);
        t.whole.product(assign, {basis, 1, order}, order, t.right);
        t.whole.store(change.data());
        std::copy(t.fresh.begin(), t.fresh.end(), basis);
    }

    Pool& pool;
    const int threads;
    std::vector<Scratch> scratch;
};

}  // namespace gnep
