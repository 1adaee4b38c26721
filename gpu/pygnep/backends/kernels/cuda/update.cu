// One update: `clip` and `adam`, or `clip`, `soap_columns` and `soap_step`. training/optimizers.py has the array form,
// and owns all the state.

namespace gnep {

// SOAP's matrices, as `soap_shapes` in interface.py cuts the layers. Each has a left side, 0, and a right one.
constexpr int sides = 2 * layers;

GNEP_INLINE constexpr int matrices_of(int layer) { return layer <= angular_layer ? coefficient_matrices : types; }

GNEP_INLINE constexpr int order_of(int layer, int side) {
    return side == 0 ? rows_of(layer) * types / matrices_of(layer) : columns_of(layer);
}

GNEP_INLINE constexpr int matrix_start(int layer, int matrix) {
    return start_of(layer, 0) + matrix * order_of(layer, 0) * order_of(layer, 1);
}

// One member's optimiser, as cuda/update.py packs it. Adam has only the first line.
struct State {
    S *parameters, *mean, *square, *running_norm, *clip_factor;
    S *recent, *changes, *work;
    S *bases[sides], *statistics[sides];  // each with a square for each matrix of its layer
};

__device__ __forceinline__ S* square_in(S* const (&arrays)[sides], int layer, int matrix, int side) {
    return arrays[2 * layer + side] + Index(matrix) * order_of(layer, side) * order_of(layer, side);
}

// The numbers are those of StepScalars in interface.py.
struct Step : State {
    const S* gradient;
    double norm_gain, clip_ratio, clip_ceiling, first_beta, second_beta, epsilon, size, shrink;
    Index slot;

    // Adam's direction for one parameter.
    __device__ __forceinline__ S adapt(S slope, int i) const {
        const S first = mean[i] * S(first_beta) + slope, second = square[i] * S(second_beta) + slope * slope;
        mean[i] = first, square[i] = second;
        return first / (sqrt(second) + S(epsilon));
    }

    __device__ __forceinline__ void descend(int i, S direction) const {
        parameters[i] = parameters[i] * S(shrink) - direction * S(size);
    }
};

// One block. Follows the running mean of the gradient's norm, and finds the factor that clips the gradient.
extern "C" __global__ void __launch_bounds__(most_threads)
clip(GNEP_ARGUMENT Members<Step> members) {
    __shared__ S scratch[most_threads / warp_size];
    const Step& step = members.own();
    S squares[1] = {};
    GNEP_SHARE(i, parameter_count) squares[0] += step.gradient[i] * step.gradient[i];
    sum_over_block(squares, scratch);
    if (threadIdx.x > 0) return;
    const S norm = sqrt(squares[0]), ceiling = S(step.clip_ceiling);
    *step.running_norm += (norm - *step.running_norm) * S(step.norm_gain);
    const S wanted = *step.running_norm * S(step.clip_ratio), limit = (wanted > ceiling ? ceiling : wanted) + S(1e-30);
    *step.clip_factor = norm < limit ? S(1) : limit / norm;
}

// One thread for each parameter.
extern "C" __global__ void __launch_bounds__(update_threads)
adam(GNEP_ARGUMENT Members<Step> members) {
    const Step& step = members.own();
    const int i = blockIdx.x * update_threads + threadIdx.x;
    if (i >= parameter_count) return;
    step.descend(i, step.adapt(step.gradient[i] * *step.clip_factor, i));
}

// One block for each column of each matrix: that column of L adapt(L^T G R), which is left in `work`.
// Without the second bound, ptxas spills for sm_120 to fit more blocks on a multiprocessor than there are.
extern "C" __global__ void __launch_bounds__(update_threads, 1)
soap_columns(GNEP_ARGUMENT Members<Step> members) {
    __shared__ S turned[most_rows], direction[most_rows];
    const Step& step = members.own();
    int layer = 0, number = blockIdx.x;
    for (; number >= matrices_of(layer) * columns_of(layer); ++layer) number -= matrices_of(layer) * columns_of(layer);
    const int rows = order_of(layer, 0), columns = order_of(layer, 1), matrix = number / columns, column = number % columns;
    const int start = matrix_start(layer, matrix);
    const S *left = square_in(step.bases, layer, matrix, 0), *right = square_in(step.bases, layer, matrix, 1);
    const S factor = *step.clip_factor;

    GNEP_SHARE(i, rows) {
        const int at = start + i * columns + column;
        step.recent[step.slot * parameter_count + at] = step.gradient[at] * factor;
        turned[i] = dot_product(step.gradient + start + i * columns, 1, right + column, columns, columns) * factor;
    }
    __syncthreads();
    GNEP_SHARE(i, rows) direction[i] = step.adapt(dot_product(left + i, rows, turned, 1, rows), start + i * columns + column);
    __syncthreads();
    GNEP_SHARE(i, rows) step.work[start + i * columns + column] = dot_product(left + i * rows, 1, direction, 1, rows);
}

// One thread for each parameter: the product with R^T, and the step.
extern "C" __global__ void __launch_bounds__(update_threads)
soap_step(GNEP_ARGUMENT Members<Step> members) {
    const Step& step = members.own();
    const int i = blockIdx.x * update_threads + threadIdx.x;
    if (i >= parameter_count) return;
    const Entry e = entry_of(i);
    const int columns = columns_of(e.layer), matrix = (i - start_of(e.layer, 0)) / (order_of(e.layer, 0) * columns);
    const S* const right = square_in(step.bases, e.layer, matrix, 1);
    step.descend(i, dot_product(step.work + i - e.column, 1, right + e.column * columns, 1, columns));
}

}  // namespace gnep
