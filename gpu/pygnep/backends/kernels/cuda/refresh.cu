// SOAP's change of bases, without a library and without the host: `add_statistics`, `find_bases` and `carry_over`.
// Along x their grids have a block for each side of each matrix.

namespace gnep {

struct Refresh : State {
    double decay;
    Index waiting;
};

// The side of this block.
struct Side {
    int layer = 0, matrix = blockIdx.x / 2, side = blockIdx.x % 2;

    __device__ __forceinline__ Side() {
        for (; matrix >= matrices_of(layer); ++layer) matrix -= matrices_of(layer);
    }
};

// Where a side's square starts in a work array that holds one for every side of every matrix.
__device__ __forceinline__ Index work_start(int layer, int matrix, int side) {
    Index start = Index(matrix) * order_of(layer, side) * order_of(layer, side);
    for (int before = 0; before < 2 * layer + side; ++before)
        start += Index(matrices_of(before / 2)) * order_of(before / 2, before % 2) * order_of(before / 2, before % 2);
    return start;
}

// One thread for each entry of G G^T or G^T G, summed over the gradients that wait in `recent`.
extern "C" __global__ void __launch_bounds__(update_threads)
add_statistics(GNEP_ARGUMENT Members<Refresh> members) {
    const Refresh& refresh = members.own();
    const auto [layer, matrix, side] = Side();
    const int order = order_of(layer, side);
    const int e = blockIdx.y * update_threads + threadIdx.x;
    if (e >= order * order) return;
    const int across = side == 0 ? columns_of(layer) : 1, along = side == 0 ? 1 : columns_of(layer);
    S sum = 0;
    for (int slot = 0; slot < refresh.waiting; ++slot) {
        const S* const g = refresh.recent + Index(slot) * parameter_count + matrix_start(layer, matrix);
        sum += dot_product(g + e / order * across, along, g + e % order * across, along, order_of(layer, 1 - side));
    }
    S& entry = square_in(refresh.statistics, layer, matrix, side)[e];
    entry = entry * S(refresh.decay) + sum;
}

// The indices that meet in a round of a tournament of `seats`, an even number. In seats - 1 rounds all meet once.
struct Match {
    int p, q;

    __device__ __forceinline__ Match(int match, int round, int seats) {
        const int ring = seats - 1, ahead = round + match, behind = round - match;
        p = ahead < ring ? ahead : ahead - ring;
        q = match == 0 ? ring : behind < 0 ? behind + ring : behind;
    }
};

__device__ __forceinline__ void rotate(S& a, S& b, S cosine, S sine) {
    const S first = cosine * a - sine * b;
    b = sine * a + cosine * b, a = first;
}

constexpr S rounding = sizeof(S) == 4 ? 1.2e-7 : 2.3e-16;
constexpr int most_sweeps = sizeof(S) == 4 ? 12 : 24;
constexpr int most_matches = (most_order + 1) / 2;
__shared__ S cosines[most_matches], sines[most_matches];

// Jacobi's method on a symmetric matrix of trace 1, with the disjoint rotations of a round side by side. They are also
// applied to the columns of `vectors`. With an odd order, whoever meets the extra seat sits the round out.
__device__ __forceinline__ void diagonalise(S* matrix, S* vectors, int order) {
    const int matches = (order + 1) / 2, seats = 2 * matches;
    for (int round = 0, idle = 0, left = most_sweeps * (seats - 1); idle < seats - 1 && left > 0; --left) {
        bool rotates = false;
        GNEP_SHARE(i, matches) {
            const Match m(i, round, seats);
            S tangent = 0;
            if (m.q < order) {
                const S pp = matrix[m.p * order + m.p], qq = matrix[m.q * order + m.q], pq = matrix[m.p * order + m.q];
                if (fabs(pq) > 16 * rounding * (sqrt(fabs(pp * qq)) + rounding)) {
                    const S ratio = (qq - pp) / (2 * pq);
                    tangent = (ratio < 0 ? S(-1) : S(1)) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                    rotates = true;
                }
            }
            cosines[i] = 1 / sqrt(1 + tangent * tangent), sines[i] = tangent * cosines[i];
        }
        if (__syncthreads_or(rotates)) {
            // Each 2 x 2 block is turned from both sides by one thread.
            GNEP_SHARE(e, matches * matches) {
                const int i = e / matches, j = e % matches;
                const Match r(i, round, seats), c(j, round, seats);
                const bool low = r.q < order, wide = c.q < order;
                S pp = matrix[r.p * order + c.p], pq = wide ? matrix[r.p * order + c.q] : 0;
                S qp = low ? matrix[r.q * order + c.p] : 0, qq = low && wide ? matrix[r.q * order + c.q] : 0;
                rotate(pp, pq, cosines[j], sines[j]), rotate(qp, qq, cosines[j], sines[j]);
                rotate(pp, qp, cosines[i], sines[i]), rotate(pq, qq, cosines[i], sines[i]);
                if (i == j && sines[i] != 0) pq = qp = 0;
                matrix[r.p * order + c.p] = pp;
                if (wide) matrix[r.p * order + c.q] = pq;
                if (low) matrix[r.q * order + c.p] = qp;
                if (low && wide) matrix[r.q * order + c.q] = qq;
            }
            GNEP_SHARE(e, order * matches) {
                const int row = e / matches, j = e % matches;
                const Match c(j, round, seats);
                if (c.q < order) rotate(vectors[row * order + c.p], vectors[row * order + c.q], cosines[j], sines[j]);
            }
            __syncthreads();
            idle = 0;
        } else {
            ++idle;
        }
        round = round + 2 < seats ? round + 1 : 0;
    }
}

// The old basis nearly diagonalises the statistics, so the search starts from it. `change` gets old^T new. The
// eigenvectors are in no particular order, which SOAP does not notice. The last three arrays are work space.
__device__ __forceinline__ void find_basis(int n, const S* statistics, S* basis, S* change, S* matrix, S* fresh, S* mended) {
    S trace = 0;
    for (int i = 0; i < n; ++i) trace += statistics[i * n + i];
    // Without gradients, or with those of a run that has diverged and will be rolled back, the basis stays.
    if (!(trace > S(1e-30) && trace < S(1e30))) {
        GNEP_SHARE(e, n * n) change[e] = e / n == e % n;
        return;
    }
    GNEP_SHARE(e, n * n) fresh[e] = dot_product(statistics + e / n * n, 1, basis + e % n, n, n) / trace;
    __syncthreads();
    // Both halves come from one sum, so that the matrix is symmetric to the last bit.
    GNEP_SHARE(e, n * n) matrix[e] = dot_product(basis + min(e / n, e % n), n, fresh + max(e / n, e % n), n, n);
    __syncthreads();
    GNEP_SHARE(e, n * n) fresh[e] = basis[e];
    diagonalise(matrix, fresh, n);

    // Rounding would add up over thousands of refreshes. Q (3 - Q^T Q) / 2 is orthogonal again.
    GNEP_SHARE(e, n * n) matrix[e] = (S(e / n == e % n ? 3 : 0) - dot_product(fresh + e / n, n, fresh + e % n, n, n)) / 2;
    __syncthreads();
    GNEP_SHARE(e, n * n) mended[e] = dot_product(fresh + e / n * n, 1, matrix + e % n, n, n);
    __syncthreads();
    GNEP_SHARE(e, n * n) change[e] = dot_product(basis + e / n, n, mended + e % n, n, n);
    __syncthreads();
    GNEP_SHARE(e, n * n) basis[e] = mended[e];
}

// One block for each side. Jacobi's hundreds of rounds each wait for memory, so they run in shared memory if they fit.
extern "C" __global__ void __launch_bounds__(most_threads)
find_bases(GNEP_ARGUMENT Members<Refresh> members) {
    __shared__ S turned[shared_order * shared_order], vectors[shared_order * shared_order];
    const Refresh& refresh = members.own();
    const auto [layer, matrix, side] = Side();
    const int n = order_of(layer, side);
    const S* const statistics = square_in(refresh.statistics, layer, matrix, side);
    S* const basis = square_in(refresh.bases, layer, matrix, side);
    S *const change = refresh.changes + work_start(layer, matrix, side), *const work = refresh.work + work_start(layer, matrix, side);
    if (shared_order == most_order || n <= shared_order) find_basis(n, statistics, basis, change, turned, vectors, work);
    else find_basis(n, statistics, basis, change, change, work + work_start(layers, 0, 0), work);
}

// Two blocks for each matrix. One turns Adam's mean M to L^T M R; one does so to its squares, with squared entries.
extern "C" __global__ void __launch_bounds__(most_threads)
carry_over(GNEP_ARGUMENT Members<Refresh> members) {
    const Refresh& refresh = members.own();
    const Side place;
    const bool squared = place.side == 1;
    const int layer = place.layer, matrix = place.matrix, rows = order_of(layer, 0), columns = columns_of(layer);
    const S *left = refresh.changes + work_start(layer, matrix, 0), *right = refresh.changes + work_start(layer, matrix, 1);
    S* const average = (squared ? refresh.square : refresh.mean) + matrix_start(layer, matrix);
    S* const half_way = refresh.work + (squared ? parameter_count : 0) + matrix_start(layer, matrix);
    const auto weight = [&](S entry) { return squared ? entry * entry : entry; };

    GNEP_SHARE(e, rows * columns) {
        S sum = 0;
        for (int k = 0; k < columns; ++k) sum += average[e / columns * columns + k] * weight(right[k * columns + e % columns]);
        half_way[e] = sum;
    }
    __syncthreads();
    GNEP_SHARE(e, rows * columns) {
        S sum = 0;
        for (int k = 0; k < rows; ++k) sum += weight(left[k * rows + e / columns]) * half_way[k * columns + e % columns];
        average[e] = sum;
    }
}

}  // namespace gnep
