// What the kernels are given. The arrays belong to Python; model.py, neighbors.py and interface.py define their layouts.
#pragma once

#include <cstdint>
#include <vector>

#include "../pair.h"

namespace gnep {

// One term of a four- or five-body descriptor: a product of the S of up to four harmonics, where -1 stands for none.
struct Monomial {
    int term;
    int harmonic[4];
    double coefficient;
};

struct Shape {
    int types, radial_n, radial_k, angular_n, angular_k, l_max, many_body_terms, neurons;  // counts, not last indices
    std::vector<double> radial_cutoff, angular_cutoff;                                     // types x types
    std::vector<Monomial> monomials;
    std::vector<double> zbl;  // a `Zbl` for each pair of types, or nothing

    int harmonics() const { return harmonic_count(l_max); }
    int descriptors() const { return radial_n + angular_n * (l_max + many_body_terms); }

    // Where the parameters of a centre type, or of a centre and a neighbour type, start in the flat vector.
    int radial_at(int centre, int other) const { return (centre * types + other) * radial_k * radial_n; }
    int angular_at(int centre, int other) const {
        return radial_at(types, 0) + (centre * types + other) * angular_k * angular_n;
    }
    int hidden_at(int centre) const { return angular_at(types, 0) + centre * (descriptors() + 1) * neurons; }
    int output_at(int centre) const { return hidden_at(types) + centre * (neurons + 1); }
    int parameters() const { return output_at(types); }
};

template <class S>
struct Weights {
    const S *parameters, *scale, *shift;
};

template <class S>
struct Pairs {
    const std::int32_t* types;
    const std::int64_t* frame_start;
    const std::int64_t* bounds;
    const std::int32_t* neighbor;
    const S* vectors;
    std::int64_t frames;
};

template <class S>
struct Targets {
    const S *energy, *forces, *virial, *energy_weight, *force_weight, *virial_weight;
    double shear_weight, huber[3];
};

}  // namespace gnep
