// The eigenvectors of a small symmetric matrix, in double precision: Householder reflections, then implicit QL.
// At these sizes LAPACK spends most of its time on overheads, and calling it would need the interpreter's lock.
#pragma once

#include <limits>
#include <vector>

#include "shuffles.h"

namespace gnep {

class Eigensolver {
    using V = Lanes<double>;
    static constexpr int width = lane_count<double>;

public:
    // They become the columns of `out`, in no order. An entry that is not finite counts as zero.
    template <class S>
    void solve(const S* matrix, int order, S* out) {
        n = order, vectors = vectors_for<double>(n);
        work.assign(n * vectors, V{}), basis.assign(n * vectors, V{}), product.resize(vectors), diagonal.resize(n), beside.assign(n, 0);
        double largest = 0;
        for (int i = 0; i < n; ++i) {
            double* const entries = scalars<double>(row(work, i));
            for (int j = 0; j < n; ++j) entries[j] = std::abs(matrix[i * n + j]) < INFINITY ? matrix[i * n + j] : 0;
            largest = std::max(largest, std::abs(entries[i]));
        }
        if (largest > 1e-290)
            for (V& v : work) v *= 1 / largest;
        tridiagonalise();
        diagonalise(std::numeric_limits<S>::epsilon() / 4);
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < n; ++j) out[i * n + j] = S(scalars<double>(row(basis, j))[i]);
    }

private:
    static constexpr double negligible = 1e-100;  // beside a largest entry of 1; its square is still a normal number

    V* row(std::vector<V>& matrix, int i) const { return matrix.data() + i * vectors; }

    double inner(const V* a, const V* b, int from) const {
        V sum{};
        for (int j = from; j < vectors; ++j) sum += a[j] * b[j];
        return lane_sum<double>(&sum);
    }

    // Row k of `work` is left holding the vector v of its reflection 1 - v v^T, and `basis` the transposed product of them.
    void tridiagonalise() {
        for (int k = 0; k < n; ++k) {
            V* const v = row(work, k);
            double* const entries = scalars<double>(v);
            const int from = (k + 1) / width;
            diagonal[k] = entries[k];
            if (k == n - 1) break;
            v[from] = lane_numbers<double>() + from * width > k ? v[from] : V{};
            const double length = std::sqrt(inner(v, v, from)), head = entries[k + 1];
            const double scale = length > negligible ? 1 / std::sqrt(length * (length + std::abs(head))) : 0;
            beside[k] = length > negligible ? -std::copysign(length, head) : 0;
            v[from] = lane_numbers<double>() + from * width == k + 1 ? v[from] - beside[k] : v[from];
            for (int j = from; j < vectors; ++j) v[j] *= scale;

            V* const w = product.data();
            multiply<V, double>(assign, w + from, {entries + k + 1, 0, 1}, {row(work, k + 1) + from, 1, vectors}, 1, vectors - from, n - k - 1);
            const double half = inner(v, w, from) / 2;
            for (int j = from; j < vectors; ++j) w[j] -= half * v[j];
            for (int i = k + 1; i < n; ++i) {
                const double vi = entries[i], wi = scalars<double>(w)[i];
                V* const target = row(work, i);
                for (int j = from, end = vectors; j < end; ++j) target[j] = target[j] - vi * w[j] - wi * v[j];
            }
        }
        for (int i = 0; i < n; ++i) scalars<double>(row(basis, i))[i] = 1;
        for (int k = n - 2; k >= 0; --k) {
            const V* const v = row(work, k);
            const int from = (k + 1) / width;
            for (int i = k + 1; i < n; ++i) {
                V* const target = row(basis, i);
                const double along = inner(target, v, from);
                for (int j = from, end = vectors; j < end; ++j) target[j] -= along * v[j];
            }
        }
    }

    void diagonalise(double tolerance) {
        double *const d = diagonal.data(), *const e = beside.data();
        for (int first = 0; first < n; ++first)
            for (int sweep = 0; sweep < 60; ++sweep) {
                int last = first;
                while (last < n - 1 && std::abs(e[last]) > tolerance * (std::abs(d[last]) + std::abs(d[last + 1])) + negligible) ++last;
                if (last == first) break;
                chase(d, e, first, last);
            }
    }

    // One step of QL with Wilkinson's shift: plane rotations chase a bulge from `last` up to `first`.
    void chase(double* d, double* e, int first, int last) {
        const double gap = (d[first + 1] - d[first]) / 2;
        const double shift = d[first] - e[first] * e[first] / (gap + std::copysign(std::sqrt(gap * gap + e[first] * e[first]), gap));
        double pivot = d[last] - shift, sine = 1, cosine = 1, moved = 0;
        const int count = vectors;
        for (int i = last - 1; i >= first; --i) {
            const double bulge = sine * e[i], coupling = cosine * e[i], square = bulge * bulge + pivot * pivot;
            const double length = e[i + 1] = std::sqrt(square);
            if (square < 1e-290) {
                d[i + 1] -= moved, e[last] = 0;
                return;
            }
            const double inverse = length * (1 / square), lower = d[i + 1] - moved;  // the root and the quotient overlap
            sine = bulge * inverse, cosine = pivot * inverse;
            const double mixed = (d[i] - lower) * sine + 2 * coupling * cosine;
            moved = sine * mixed, d[i + 1] = lower + moved, pivot = cosine * mixed - coupling;
            V *const a = row(basis, i), *const b = a + count;
            for (int j = 0; j < count; ++j) {
                const V upper = a[j], under = b[j];
                a[j] = cosine * upper - sine * under, b[j] = sine * upper + cosine * under;
            }
        }
        d[first] -= moved, e[first] = pivot, e[last] = 0;
    }

    int n = 0, vectors = 0;
    std::vector<V> work, basis, product;
    std::vector<double> diagonal, beside;
};

}  // namespace gnep
