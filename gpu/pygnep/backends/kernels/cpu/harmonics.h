// The spherical harmonics of a slot, unrolled for each l_max.
#pragma once

#include "block.h"

namespace gnep {

// In `pull` and `push`, a slot has two rows of harmonics: the first goes with a radial function, the second with its slope.
template <class S>
struct Harmonics {
    using V = Lanes<S>;

    void (*values)(const Slot<S>&, V*);
    void (*pull)(const Slot<S>&, const V*, Vec3<V>&);
    void (*push)(const Slot<S>&, const Vec3<V>&, V*);
    void (*turn)(const Slot<S>&, const Vec3<V>&, V*);  // as `push`, but the second row is not multiplied by the stretch

    static Harmonics up_to(int l_max) { return choose(l_max, std::make_integer_sequence<int, 9>{}); }

private:
    template <int L>
    struct Unrolled {
        static constexpr int lm = harmonic_count(L);

        __attribute__((flatten)) static void values(const Slot<S>& slot, V* __restrict out) {
            for_each_harmonic<S, L>(slot.u, [&](int i, V y, Vec3<V>) { out[i] = y; });
        }

        __attribute__((flatten)) static void pull(const Slot<S>& slot, const V* in, Vec3<V>& gradient) {
            V along{};
            Vec3<V> sum{};
            for_each_harmonic<S, L>(slot.u, [&](int i, V y, Vec3<V> dy) {
                along += in[lm + i] * y;
                sum.x += in[i] * dy.x, sum.y += in[i] * dy.y, sum.z += in[i] * dy.z;
            });
            const Vec3<V> across = tangent(sum, slot.u, slot.inverse_r);
            gradient.x += across.x + along * slot.u.x;
            gradient.y += across.y + along * slot.u.y;
            gradient.z += across.z + along * slot.u.z;
        }

        template <bool Stretched>
        __attribute__((flatten)) static void push(const Slot<S>& slot, const Vec3<V>& displacement, V* __restrict out) {
            const V stretch = dot(displacement, slot.u);
            const Vec3<V> turn = tangent(displacement, slot.u, slot.inverse_r);
            for_each_harmonic<S, L>(slot.u, [&](int i, V y, Vec3<V> dy) {
                out[i] = dot(dy, turn);
                out[lm + i] = Stretched ? stretch * y : y;
            });
        }
    };

    template <int... L>
    static Harmonics choose(int l_max, std::integer_sequence<int, L...>) {
        return std::array{Harmonics{&Unrolled<L>::values, &Unrolled<L>::pull, &Unrolled<L>::template push<true>,
                                    &Unrolled<L>::template push<false>}...}.at(l_max);
    }
};

}  // namespace gnep
