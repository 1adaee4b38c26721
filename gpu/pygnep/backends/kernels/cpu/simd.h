// The vector type, as wide as the instruction set that this module is compiled for, and matrix products of it.
#pragma once

#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "../pair.h"

namespace gnep {

// A tile of a matrix product must fit the vector registers: 32 of them with AVX-512 or on ARM, else 16.
#if defined(__AVX512F__)
constexpr int vector_bytes = 64, tile_rows = 6, tile_columns = 4;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, tile_rows = 3, tile_columns = 3;
#elif defined(__aarch64__)
constexpr int vector_bytes = 16, tile_rows = 5, tile_columns = 4;
#else
constexpr int vector_bytes = 16, tile_rows = 3, tile_columns = 3;
#endif
constexpr int single_column_rows = 10;

template <class S>
struct Simd;
template <>
struct Simd<float> {
    typedef float type __attribute__((vector_size(vector_bytes)));
};
template <>
struct Simd<double> {
    typedef double type __attribute__((vector_size(vector_bytes)));
};
template <class S>
using Lanes = typename Simd<S>::type;
template <class S>
constexpr int lane_count = vector_bytes / sizeof(S);

template <class S>
GNEP_INLINE S* scalars(Lanes<S>* v) {
    return reinterpret_cast<S*>(v);
}

template <class T>
GNEP_INLINE void prefetch(const T* first, std::ptrdiff_t count) {
    for (std::ptrdiff_t byte = 0; byte < count * std::ptrdiff_t(sizeof(T)); byte += 64) __builtin_prefetch(reinterpret_cast<const char*>(first) + byte, 0, 2);
}

template <class S, int Bytes = vector_bytes>
GNEP_INLINE S lane_sum(const void* lanes) {
    const S* first = static_cast<const S*>(lanes);
    if constexpr (Bytes == 16) {
        if constexpr (sizeof(S) == 4) return (first[0] + first[2]) + (first[1] + first[3]);
        else return first[0] + first[1];
    } else {
        typedef S Half __attribute__((vector_size(Bytes / 2)));
        const Half sum = static_cast<const Half*>(lanes)[0] + static_cast<const Half*>(lanes)[1];
        return lane_sum<S, Bytes / 2>(&sum);
    }
}

template <class S>
GNEP_INLINE Lanes<S> lane_sqrt(Lanes<S> v) {
    for (int i = 0; i < lane_count<S>; ++i) v[i] = std::sqrt(v[i]);
    return v;
}

template <class S>
GNEP_INLINE S lane_min(Lanes<S> v) {
    S least = v[0];
    for (int i = 1; i < lane_count<S>; ++i) least = v[i] < least ? v[i] : least;
    return least;
}

inline Lanes<double> lane_tanh(Lanes<double> v) {
    for (int i = 0; i < lane_count<double>; ++i) v[i] = std::tanh(v[i]);
    return v;
}

inline Lanes<double> lane_exp(Lanes<double> v) {
    for (int i = 0; i < lane_count<double>; ++i) v[i] = std::exp(v[i]);
    return v;
}

// exp x - one, for x within `limit` of zero and else for the limit. With `one` at 1 it stays accurate near zero.
GNEP_INLINE Lanes<float> exp_minus(Lanes<float> x, float one, float limit) {
    using V = Lanes<float>;
    typedef std::int32_t Bits __attribute__((vector_size(vector_bytes)));
    x = x > limit ? V{} + limit : x;
    x = x < -limit ? V{} - limit : x;
    constexpr float rounder = 12582912.f;  // 1.5 * 2^23: adding it leaves the nearest integer in the low bits
    const V shifted = x * 1.44269504f + rounder, n = shifted - rounder;
    const V r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
    const V series = r + r * r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040))))));
    const V power = (V)((((Bits)shifted - (Bits)(V{} + rounder)) + 127) << 23);
    return power * series + (power - one);
}

GNEP_INLINE Lanes<float> lane_exp(Lanes<float> x) { return exp_minus(x, 0, 60); }

GNEP_INLINE Lanes<float> lane_tanh(Lanes<float> x) {
    const Lanes<float> m = exp_minus(x + x, 1, 20);
    return m / (m + 2.f);
}

// Two vectors that go through the same arithmetic. The radial basis is one long chain of dependent operations, and
// a single one leaves the processor waiting for half of the time.
template <class V>
struct Twin {
    V a, b;
};

#define GNEP_TWIN_OPERATOR(op)                                                                                    \
    template <class V>                                                                                            \
    GNEP_INLINE Twin<V> operator op(Twin<V> x, Twin<V> y) { return {x.a op y.a, x.b op y.b}; }                    \
    template <class V, class S>                                                                                   \
    GNEP_INLINE Twin<V> operator op(Twin<V> x, S y) { return {x.a op y, x.b op y}; }                              \
    template <class V, class S>                                                                                   \
    GNEP_INLINE Twin<V> operator op(S x, Twin<V> y) { return {x op y.a, x op y.b}; }
GNEP_TWIN_OPERATOR(+)
GNEP_TWIN_OPERATOR(-)
GNEP_TWIN_OPERATOR(*)
#undef GNEP_TWIN_OPERATOR

template <class V>
GNEP_INLINE Twin<V> positive_part(Twin<V> x) {
    return {positive_part(x.a), positive_part(x.b)};
}

// One factor of a product: entry i of term p of the sum is at data[i * step + p * depth_step].
template <class X>
struct Factor {
    const X* data;
    std::ptrdiff_t step, depth_step;
};

namespace detail {

template <int Rows, int Columns, class V, class X>
void multiply_tile(V* out, std::ptrdiff_t out_step, const Factor<X>& x, const Factor<V>& y, int depth, bool add) {
    V sum[Rows][Columns];
#pragma GCC unroll 16
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 16
        for (int j = 0; j < Columns; ++j) sum[i][j] = add ? out[i * out_step + j] : V{};
    const X* left = x.data;
    const V* right = y.data;
    for (int p = 0; p < depth; ++p, left += x.depth_step, right += y.depth_step) {
        V column[Columns];
#pragma GCC unroll 16
        for (int j = 0; j < Columns; ++j) column[j] = right[j * y.step];
#pragma GCC unroll 16
        for (int i = 0; i < Rows; ++i) {
            const X row = left[i * x.step];
#pragma GCC unroll 16
            for (int j = 0; j < Columns; ++j) sum[i][j] += row * column[j];
        }
    }
#pragma GCC unroll 16
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 16
        for (int j = 0; j < Columns; ++j) out[i * out_step + j] = sum[i][j];
}

template <int Columns, class V, class X, int... I>
constexpr auto tiles(std::integer_sequence<int, I...>) {
    if constexpr (Columns == 1) return std::array{&multiply_tile<I + 1, 1, V, X>...};
    else return std::array{&multiply_tile<I / Columns + 1, I % Columns + 1, V, X>...};
}

// Covers the product with tiles of at most MaxRows x MaxColumns, sharing the rows out evenly.
template <int MaxRows, int MaxColumns, class V, class X>
void multiply_tiled(V* out, const Factor<X>& x, const Factor<V>& y, int rows, int columns, int depth, bool add) {
    static constexpr auto table = tiles<MaxColumns, V, X>(std::make_integer_sequence<int, MaxRows * MaxColumns>{});
    for (int j = 0; j < columns; j += MaxColumns) {
        const int width = columns - j < MaxColumns ? columns - j : MaxColumns;
        const Factor<V> right{y.data + j * y.step, y.step, y.depth_step};
        for (int i = 0; i < rows;) {
            const int left = rows - i, height = left >= 2 * MaxRows ? MaxRows : left > MaxRows ? (left + 1) / 2 : left;
            table[(height - 1) * MaxColumns + width - 1](
                out + i * columns + j, columns, {x.data + i * x.step, x.step, x.depth_step}, right, depth, add);
            i += height;
        }
    }
}

}  // namespace detail

enum Store : bool { assign = false, add = true };

// out[i * columns + j] takes the sum over p of x(i, p) * y(j, p), lane by lane. X is a vector or a scalar.
template <class V, class X>
void multiply(Store store, V* out, Factor<X> x, Factor<V> y, int rows, int columns, int depth) {
    if (columns == 1) detail::multiply_tiled<single_column_rows, 1>(out, x, y, rows, 1, depth, store);
    else detail::multiply_tiled<tile_rows, tile_columns>(out, x, y, rows, columns, depth, store);
}

}  // namespace gnep
