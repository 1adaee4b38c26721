// The part of CUDA C++ that the kernels use, for g++. The shipped source follows this header unchanged.
#pragma once

#include <utility>

#include "scheduler.h"

#define __CUDACC__
#define __host__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
// Blocks run one after another, so one copy serves all. The scheduler spoils the section before each.
#define __shared__ static __attribute__((used, section("shared_memory")))

#define QUOTED(text) #text
#define PLACE(line) __FILE__ ":" QUOTED(line)
#define __syncthreads() void(wait_for_block(PLACE(__LINE__), 0))
#define __syncthreads_or(vote) wait_for_block(PLACE(__LINE__), vote)

template <class T>
T __shfl_down_sync(unsigned mask, T value, unsigned delta) {
    unsigned long long bits = 0;
    __builtin_memcpy(&bits, &value, sizeof value);
    const unsigned lane = threadIdx.x % 32;
    bits = exchange_in_warp(mask, bits, lane + delta < 32 ? lane + delta : lane);
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}

// No other thread moves meanwhile.
inline unsigned long long atomicAdd(unsigned long long* address, unsigned long long value) {
    return std::exchange(*address, *address + value);
}

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

namespace gnep {
#define FOR_BOTH_PRECISIONS(name)                              \
    inline float name(float x) { return __builtin_##name##f(x); } \
    inline double name(double x) { return __builtin_##name(x); }
FOR_BOTH_PRECISIONS(sqrt)
FOR_BOTH_PRECISIONS(tanh)
FOR_BOTH_PRECISIONS(exp)
FOR_BOTH_PRECISIONS(fabs)
FOR_BOTH_PRECISIONS(rint)
}  // namespace gnep

namespace emulator {

template <class... Parameters, std::size_t... I>
void call(void (*function)(Parameters...), void** values, std::index_sequence<I...>) {
    function(*static_cast<Parameters*>(values[I])...);
}

extern "C" __attribute__((visibility("hidden"))) char __start_shared_memory[], __stop_shared_memory[];

template <auto Function, class... Parameters>
Kernel describe(void (*)(Parameters...), int most_threads) {
    const auto run = [](void** values) { call(Function, values, std::index_sequence_for<Parameters...>{}); };
    return {run, __start_shared_memory, __stop_shared_memory, most_threads, {sizeof(Parameters)...}};
}

}  // namespace emulator

#define EXPORT_KERNEL(name, most_threads)                                       \
    namespace gnep {                                                            \
    extern "C" __attribute__((visibility("default"))) Kernel kernel_##name;     \
    Kernel kernel_##name = emulator::describe<name>(name, most_threads);        \
    }
