// The maths of one pair: radial basis, cutoff, real spherical harmonics, ZBL, and their derivatives.
//
// S is float or double. T is S in a CUDA kernel and a SIMD vector of S on the CPU. Values reach the caller through
// a visitor, so that nothing is stored and the compiler drops whatever the visitor ignores. NVRTC compiles this
// file, so it includes nothing.
#pragma once

#ifdef __CUDACC__
#define GNEP_INLINE __host__ __device__ __forceinline__
#else
#define GNEP_INLINE inline __attribute__((always_inline))
#endif

namespace gnep {

constexpr double pi = 3.14159265358979323846;

template <class T>
struct Vec3 {
    T x, y, z;
};

template <class T>
GNEP_INLINE T dot(const Vec3<T>& a, const Vec3<T>& b) {
    return a.x * b.x + a.y * b.y + a.z * b.z;
}

template <class T>
GNEP_INLINE T positive_part(T x) {
    return x > T{} ? x : T{};
}

// The harmonics of degree 1 to l_max. Degree l starts at index l * l - 1, in the order m = 0, cos 1, sin 1, cos 2...
GNEP_INLINE constexpr int harmonic_count(int l_max) { return l_max * (l_max + 2); }

namespace detail {

GNEP_INLINE constexpr double root(double x) {
    double y = x > 1 ? x : 1;
    for (int i = 0; i < 40; ++i) y = (y + x / y) / 2;
    return x > 0 ? y : 0;
}

GNEP_INLINE constexpr double taylor_coefficient(int power) {
    double c = power / 2 % 2 ? -1 : 1;
    for (int i = 2; i <= power; ++i) c /= i;
    return c;
}

// The terms of cos x (even Power) or sin x / x (odd Power) from Power to Last, in x2 = x * x.
template <class S, int Power, int Last, class T>
GNEP_INLINE T taylor(T x2) {
    constexpr S c = S(taylor_coefficient(Power));
    if constexpr (Power >= Last) return T{} + c;
    else return taylor<S, Power + 2, Last>(x2) * x2 + c;
}

template <class T>
struct SineAndCosine {
    T sine, cosine;
};

// Of pi t / 2, for t from 0 to 1. On that quarter turn these series are exact to rounding.
template <class S, class T>
GNEP_INLINE SineAndCosine<T> quarter_turn(T t) {
    constexpr int last = sizeof(S) == 4 ? 12 : 22;
    const T angle = S(pi / 2) * t, angle2 = angle * angle;
    return {angle * taylor<S, 1, last - 1>(angle2), taylor<S, 0, last>(angle2)};
}

// The normalised associated Legendre function of degree m and order m, without its factor sin^m.
GNEP_INLINE constexpr double sectoral_value(int m) {
    double square = (m ? 2 : 1) / (4 * pi);
    for (int i = 1; i <= m; ++i) square *= (2.0 * i + 1) / (2 * i);
    return root(square);
}

// (x + iy)^m, and its derivative m (x + iy)^(m - 1).
template <class T>
struct Azimuth {
    T re, im, slope_re, slope_im;
};

// q is the polar factor of degree L and dq its derivative in z; the `below` pair is that of degree L - 1.
template <class S, int LMax, int M, int L, class T, class Visit>
GNEP_INLINE void visit_degrees(T z, const Azimuth<T>& a, T q, T dq, T q_below, T dq_below, Visit& visit) {
    if constexpr (M > 0) {
        visit(L * L + 2 * M - 2, q * a.re, Vec3<T>{q * a.slope_re, -(q * a.slope_im), dq * a.re});
        visit(L * L + 2 * M - 1, q * a.im, Vec3<T>{q * a.slope_im, q * a.slope_re, dq * a.im});
    } else if constexpr (L > 0) {
        visit(L * L - 1, q, Vec3<T>{T{}, T{}, dq});
    }
    if constexpr (L < LMax) {
        constexpr double growth = root((4.0 * (L + 1) * (L + 1) - 1) / ((L + 1) * (L + 1) - M * M));
        constexpr S up = S(growth), down = S(growth * root((L * L - M * M) / (4.0 * L * L - 1)));
        if constexpr (L == M) {
            visit_degrees<S, LMax, M, L + 1>(z, a, up * q * z, up * q, q, dq, visit);
        } else {
            visit_degrees<S, LMax, M, L + 1>(
                z, a, up * z * q - down * q_below, up * (z * dq + q) - down * dq_below, q, dq, visit);
        }
    }
}

template <class S, int LMax, int M, class T, class Visit>
GNEP_INLINE void visit_orders(const Vec3<T>& u, const Azimuth<T>& a, Visit& visit) {
    constexpr S start = S(sectoral_value(M));
    visit_degrees<S, LMax, M, M>(u.z, a, T{} + start, T{}, T{}, T{}, visit);
    if constexpr (M == 0 && LMax > 0) {
        visit_orders<S, LMax, 1>(u, Azimuth<T>{u.x, u.y, T{} + S(1), T{}}, visit);
    } else if constexpr (M < LMax) {
        const Azimuth<T> next{a.re * u.x - a.im * u.y, a.re * u.y + a.im * u.x, S(M + 1) * a.re, S(M + 1) * a.im};
        visit_orders<S, LMax, M + 1>(u, next, visit);
    }
}

}  // namespace detail

// Calls visit(k, f_k(r), df_k/dr) for k below `count`. Both are exactly zero from the cutoff on.
template <class S, class T, class Visit>
GNEP_INLINE void for_each_basis(T r, S inverse_cutoff, int count, Visit visit) {
    const T t = positive_part(S(1) - r * inverse_cutoff);
    const auto [sine, cosine] = detail::quarter_turn<S>(t);  // the cutoff function is sin^2(pi t / 2)
    const T half = S(0.5) * sine * sine, half_slope = (S(-pi / 2) * inverse_cutoff) * sine * cosine;

    // Chebyshev's recurrence is linear, so it runs on T_k times half the cutoff function directly.
    const T xi = S(2) * t * t - S(1), xi_slope = (S(-4) * inverse_cutoff) * t;
    const T two_xi = xi + xi, two_xi_slope = xi_slope + xi_slope;
    T value = half, slope = half_slope, next = xi * half, next_slope = xi_slope * half + xi * half_slope;
    for (int k = 0; k < count; ++k) {
        visit(k, value + half, slope + half_slope);
        const T after = two_xi * next - value, after_slope = two_xi * next_slope + (two_xi_slope * next - slope);
        value = next, slope = next_slope, next = after, next_slope = after_slope;
    }
}

// Calls visit(index, Y, gradient) for each orthonormal real harmonic of degree 1 to LMax at the unit vector u.
// The gradient is that of a polynomial in u: `tangent` turns a sum of them into a derivative by the pair vector.
template <class S, int LMax, class T, class Visit>
GNEP_INLINE void for_each_harmonic(const Vec3<T>& u, Visit visit) {
    detail::visit_orders<S, LMax, 0>(u, detail::Azimuth<T>{}, visit);
}

// The part of v across u, over r: the Jacobian of u by the pair vector, which is symmetric, applied to v.
template <class T>
GNEP_INLINE Vec3<T> tangent(const Vec3<T>& v, const Vec3<T>& u, T inverse_r) {
    const T along = dot(v, u);
    return {(v.x - along * u.x) * inverse_r, (v.y - along * u.y) * inverse_r, (v.z - along * u.z) * inverse_r};
}

// The repulsion between two types, in any of its forms: a row of `repulsion_table` in zbl.py.
template <class S>
struct Zbl {
    S reach;  // the outer radius, or the angular cutoff if that is shorter
    S outer, inverse_width, amplitude[4], decay[4];
};

template <class T>
struct PairEnergy {
    T energy, slope;
};

// One atom's half of a pair's repulsion, and its derivative by r. Both are exactly zero from the reach on.
template <class S, class T, class Exp>
GNEP_INLINE PairEnergy<T> half_repulsion(const Zbl<S>& zbl, T r, T inverse_r, Exp exp) {
    T screening{}, screening_slope{};
    for (int i = 0; i < 4; ++i) {
        const T term = zbl.amplitude[i] * exp(-zbl.decay[i] * r);
        screening += term, screening_slope -= zbl.decay[i] * term;
    }
    const T bare = S(0.5) * screening * inverse_r, bare_slope = (S(0.5) * screening_slope - bare) * inverse_r;

    T t = (zbl.outer - r) * zbl.inverse_width;
    t = r < zbl.reach ? t : T{};
    const auto [sine, cosine] = detail::quarter_turn<S>(t);
    const T fade = t < S(1) ? sine * sine : T{} + S(1);
    const T fade_slope = t < S(1) ? (S(-pi) * zbl.inverse_width) * sine * cosine : T{};
    return {bare * fade, bare_slope * fade + bare * fade_slope};
}

}  // namespace gnep
