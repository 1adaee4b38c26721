// Whatever moves values between lanes: the way in and out of the layout with one atom to a lane.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include <algorithm>
#include <cstring>

#include "simd.h"

namespace gnep {

// Three components, padded so that one load fetches them.
template <class S>
struct alignas(4 * sizeof(S)) Vec4 {
    S x, y, z, w;
};

// Integers as wide as S, one to a lane.
template <class S>
using Indices = decltype(Lanes<S>{} < Lanes<S>{});

template <class S>
GNEP_INLINE Indices<S> lane_numbers() {
    Indices<S> numbers{};
    for (int lane = 0; lane < lane_count<S>; ++lane) numbers[lane] = lane;
    return numbers;
}

// Each lane takes the entry of `table` that it names.
template <class V, class I>
GNEP_INLINE V look_up(V table, I indices) {
#if defined(__clang__)
    V out;
    for (unsigned lane = 0; lane < sizeof(V) / sizeof(table[0]); ++lane) out[lane] = table[indices[lane]];
    return out;
#else
    return __builtin_shuffle(table, indices);
#endif
}

// A bit for each lane in which v is below the limit.
template <class S>
GNEP_INLINE unsigned lanes_below(Lanes<S> v, S limit) {
    const Lanes<S> limits = Lanes<S>{} + limit;
#if defined(__AVX512F__)
    if constexpr (sizeof(S) == 4) return _mm512_cmp_ps_mask(v, limits, _CMP_LT_OQ);
    else return _mm512_cmp_pd_mask(v, limits, _CMP_LT_OQ);
#elif defined(__AVX2__)
    if constexpr (sizeof(S) == 4) return _mm256_movemask_ps(_mm256_cmp_ps(v, limits, _CMP_LT_OQ));
    else return _mm256_movemask_pd(_mm256_cmp_pd(v, limits, _CMP_LT_OQ));
#else
    unsigned bits = 0;
    for (int lane = 0; lane < lane_count<S>; ++lane) bits |= unsigned(v[lane] < limits[lane]) << lane;
    return bits;
#endif
}

namespace detail {

// The lanes of a and b in turn, from lane `From` of each.
template <class S, int From, int... I>
GNEP_INLINE Lanes<S> interleave(Lanes<S> a, Lanes<S> b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (From + I / 2 + I % 2 * lane_count<S>)...);
#else
    return __builtin_shuffle(a, b, Indices<S>{(From + I / 2 + I % 2 * lane_count<S>)...});
#endif
}

template <class S, int Rounds>
GNEP_INLINE void transpose_rounds(Lanes<S> (&rows)[lane_count<S>]) {
    constexpr int width = lane_count<S>, half = width / 2;
    Lanes<S> next[width];
#pragma GCC unroll 16
    for (int i = 0; i < half; ++i) {
        next[2 * i] = interleave<S, 0>(rows[i], rows[i + half], std::make_integer_sequence<int, width>{});
        next[2 * i + 1] = interleave<S, half>(rows[i], rows[i + half], std::make_integer_sequence<int, width>{});
    }
#pragma GCC unroll 16
    for (int i = 0; i < width; ++i) rows[i] = next[i];
    if constexpr (Rounds > 1) transpose_rounds<S, Rounds - 1>(rows);
}

#if defined(__AVX2__)
#if defined(__AVX512F__)
#define GNEP_WIDE(name) _mm512_##name
#else
#define GNEP_WIDE(name) _mm256_##name
#endif
// Transposes the 4 x 4 matrices that lie side by side in four vectors.
GNEP_INLINE void transpose_quarters(Lanes<float> (&v)[4]) {
    const Lanes<float> a = GNEP_WIDE(unpacklo_ps)(v[0], v[1]), b = GNEP_WIDE(unpacklo_ps)(v[2], v[3]);
    const Lanes<float> c = GNEP_WIDE(unpackhi_ps)(v[0], v[1]), d = GNEP_WIDE(unpackhi_ps)(v[2], v[3]);
    v[0] = GNEP_WIDE(shuffle_ps)(a, b, 0x44), v[1] = GNEP_WIDE(shuffle_ps)(a, b, 0xEE);
    v[2] = GNEP_WIDE(shuffle_ps)(c, d, 0x44), v[3] = GNEP_WIDE(shuffle_ps)(c, d, 0xEE);
}
#undef GNEP_WIDE
#endif

}  // namespace detail

template <class S>
constexpr int vectors_for(int count) {
    return (count + lane_count<S> - 1) / lane_count<S>;
}

// Turns `count` vectors, `step` apart, into one row for each lane, padded with zeros to whole vectors.
template <class S>
void transpose(const Lanes<S>* in, int count, Lanes<S>* out, int step = 1) {
    constexpr int width = lane_count<S>;
    const int vectors = vectors_for<S>(count);
    for (int part = 0; part < vectors; ++part) {
        Lanes<S> rows[width];
#pragma GCC unroll 16
        for (int i = 0; i < width; ++i) rows[i] = part * width + i < count ? in[(part * width + i) * step] : Lanes<S>{};
        detail::transpose_rounds<S, __builtin_ctz(width)>(rows);
#pragma GCC unroll 16
        for (int lane = 0; lane < width; ++lane) out[lane * vectors + part] = rows[lane];
    }
}

// The first `count` lanes, or all if there are fewer, without touching the memory of the others. Those are loaded as zero.
template <class S>
GNEP_INLINE Lanes<S> load_first(const S* in, int count) {
    Lanes<S> v{};
    if (count >= lane_count<S>) return std::memcpy(&v, in, sizeof v), v;
#if defined(__AVX512F__)
    if constexpr (sizeof(S) == 4) return _mm512_maskz_loadu_ps((1u << count) - 1, in);
#elif defined(__AVX2__)
    if constexpr (sizeof(S) == 4) return _mm256_maskload_ps(in, __m256i(lane_numbers<S>() < count));
#endif
    for (int i = 0; i < count; ++i) v[i] = in[i];
    return v;
}

template <class S>
GNEP_INLINE void store_first(Lanes<S> v, int count, S* out) {
    if (count >= lane_count<S>) return void(std::memcpy(out, &v, sizeof v));
#if defined(__AVX512F__)
    if constexpr (sizeof(S) == 4) return _mm512_mask_storeu_ps(out, (1u << count) - 1, v);
#endif
    for (int i = 0; i < count; ++i) out[i] = v[i];
}

// out[i] += entry i of the vectors, for the first `count` of them.
template <class S>
GNEP_INLINE void add_first(const Lanes<S>* vectors, int count, S* out) {
    for (; count > 0; count -= lane_count<S>, out += lane_count<S>) store_first<S>(load_first<S>(out, count) + *vectors++, count, out);
}

namespace detail {

// Lane i of the result sums vector i, among those of `in` that are `Step` apart.
template <class S, int Step>
GNEP_INLINE Lanes<S> sums_of(const Lanes<S>* in, int first, int count) {
    constexpr int width = lane_count<S>;
    if constexpr (Step == width) {
        return first < count ? in[first] : Lanes<S>{};
    } else {
        const Lanes<S> a = sums_of<S, 2 * Step>(in, first, count), b = sums_of<S, 2 * Step>(in, first + Step, count);
        return interleave<S, 0>(a, b, std::make_integer_sequence<int, width>{}) +
               interleave<S, width / 2>(a, b, std::make_integer_sequence<int, width>{});
    }
}

}  // namespace detail

// out[i] += the sum over the lanes of in[i].
template <class S>
void add_lane_sums(const Lanes<S>* in, int count, S* out) {
    for (int first = 0; first < count; first += lane_count<S>) {
        const Lanes<S> sums = detail::sums_of<S, 1>(in, first, count);
        add_first<S>(&sums, std::min(lane_count<S>, count - first), out + first);
    }
}

// The components of table[indices[lane]]. The processors' own gather instructions take several times as long.
template <class S>
GNEP_INLINE void gather(const Vec4<S>* table, const std::int32_t* indices, Lanes<S> (&out)[4]) {
#if defined(__AVX2__)
    if constexpr (sizeof(S) == 4) {
        const auto load = [&](int lane) { return _mm_load_ps(&table[indices[lane]].x); };
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) {
#if defined(__AVX512F__)
            const __m512 low = _mm512_insertf32x4(_mm512_castps128_ps512(load(i)), load(i + 4), 1);
            out[i] = _mm512_insertf32x4(_mm512_insertf32x4(low, load(i + 8), 2), load(i + 12), 3);
#else
            out[i] = _mm256_insertf128_ps(_mm256_castps128_ps256(load(i)), load(i + 4), 1);
#endif
        }
        return detail::transpose_quarters(out);
    }
#endif
    for (int lane = 0; lane < lane_count<S>; ++lane) {
        const Vec4<S>& entry = table[indices[lane]];
        out[0][lane] = entry.x, out[1][lane] = entry.y, out[2][lane] = entry.z, out[3][lane] = entry.w;
    }
}

// table[indices[lane]] -= v, for each lane in turn, so an index may come twice.
template <class S>
GNEP_INLINE void subtract_at(Vec4<S>* table, const std::int32_t* indices, const Vec3<Lanes<S>>& v) {
#if defined(__AVX2__)
    if constexpr (sizeof(S) == 4) {
        Lanes<S> parts[4] = {v.x, v.y, v.z, {}};
        detail::transpose_quarters(parts);
#pragma GCC unroll 16
        for (int lane = 0; lane < lane_count<S>; ++lane) {
            float* entry = &table[indices[lane]].x;
            _mm_store_ps(entry, _mm_load_ps(entry) - _mm_load_ps(scalars<S>(&parts[lane % 4]) + lane / 4 * 4));
        }
        return;
    }
#endif
    for (int lane = 0; lane < lane_count<S>; ++lane) {
        Vec4<S>& entry = table[indices[lane]];
        entry.x -= v.x[lane], entry.y -= v.y[lane], entry.z -= v.z[lane];
    }
}

}  // namespace gnep
