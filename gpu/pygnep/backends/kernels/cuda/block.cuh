// What the model's and the optimiser's kernels share: the layout of the parameters, the members of a launch, and sums
// over a block of threads.
//
// cuda/source.py joins these files behind a prelude that defines the number type S and the model's sizes as constants.

namespace gnep {

using Index = long long;

constexpr int warp_size = 32;
constexpr int descriptors = radial_n + angular_n * (l_max + many_body_terms);

// The flat parameters are four layers, each with one matrix for each centre type, as in model.py.
enum { radial_layer, angular_layer, hidden_layer, output_layer, layers };

GNEP_INLINE constexpr int rows_of(int layer) {
    return layer == radial_layer ? types * radial_k : layer == angular_layer ? types * angular_k
         : layer == hidden_layer ? descriptors + 1 : neurons + 1;
}

GNEP_INLINE constexpr int columns_of(int layer) {
    return layer == radial_layer ? radial_n : layer == angular_layer ? angular_n : layer == hidden_layer ? neurons : 1;
}

GNEP_INLINE constexpr int size_of(int layer) { return rows_of(layer) * columns_of(layer); }

GNEP_INLINE constexpr int start_of(int layer, int type) {
    int start = type * size_of(layer);
    for (int before = 0; before < layer; ++before) start += types * size_of(before);
    return start;
}

constexpr int parameter_count = start_of(layers, 0);

struct Entry {
    int layer, type, row, column;
};

__device__ __forceinline__ Entry entry_of(int parameter) {
    const int layer = (parameter >= start_of(angular_layer, 0)) + (parameter >= start_of(hidden_layer, 0)) +
                      (parameter >= start_of(output_layer, 0));
    const int offset = parameter - start_of(layer, 0), inside = offset % size_of(layer);
    return {layer, offset / size_of(layer), inside / columns_of(layer), inside % columns_of(layer)};
}

// Every kernel serves several members of a committee, which lie along the grid's z. Each has its own struct of arguments.
// A graph's arguments cannot change, so there the structs are `stored` in global memory. Otherwise that is null.
template <class Member>
struct Members {
    const Member* stored;
    Member all[most_members];

    __device__ __forceinline__ const Member& own() const { return (stored ? stored : all)[blockIdx.z]; }
};

// Lets an argument be indexed where it lies, without a copy for each thread.
#if __CUDA_ARCH__ >= 700
#define GNEP_ARGUMENT const __grid_constant__
#else
#define GNEP_ARGUMENT const
#endif

// The indices below `end` that are this thread's share. They are few, so unrolling would only cost registers.
#define GNEP_SHARE(index, end) _Pragma("unroll 1") for (int index = threadIdx.x; index < (end); index += blockDim.x)

// Gives every thread the block's sums, added in a fixed order. `scratch` is shared, with Count values for each warp.
template <class T, int Count>
__device__ __forceinline__ void sum_over_block(T (&values)[Count], T* scratch) {
#pragma unroll
    for (int i = 0; i < Count; ++i) {
        for (int step = warp_size / 2; step > 0; step /= 2) values[i] += __shfl_down_sync(0xffffffffu, values[i], step);
        if (threadIdx.x % warp_size == 0) scratch[threadIdx.x / warp_size * Count + i] = values[i];
    }
    __syncthreads();
#pragma unroll
    for (int i = 0; i < Count; ++i) {
        values[i] = 0;
#pragma unroll 1
        for (unsigned warp = 0; warp < blockDim.x / warp_size; ++warp) values[i] += scratch[warp * Count + i];
    }
}

__device__ __forceinline__ S dot_product(const S* a, int a_step, const S* b, int b_step, int count) {
    S sum = 0;
#pragma unroll 4
    for (int i = 0; i < count; ++i) sum += a[i * a_step] * b[i * b_step];
    return sum;
}

}  // namespace gnep
