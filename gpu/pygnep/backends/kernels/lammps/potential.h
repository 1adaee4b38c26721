// The part of a nep.txt that a simulation uses, laid out for the kernels as model.py and zbl.py lay it out.
#pragma once

#include <array>

#include "nep_file.h"

namespace gnep {

class Potential {
public:
    Shape shape;
    std::vector<double> parameters, scaler;
    std::vector<double> offsets;  // an energy for each element, which single precision would round

    // `kept` has the places of the wanted elements in the file. Their order gives the kernels' types.
    Potential(const NepFile& file, const std::vector<int>& kept) : scaler(file.scaler) {
        shape = {int(kept.size()), file.radial_n, file.radial_k, file.angular_n, file.angular_k, file.l_max, int(file.many_body.size()),
                 file.neurons - has_constant_neuron(file), {}, {}, {}, {}};
        for (int place = 0; place < shape.many_body_terms; ++place)
            for (const Monomial& m : tables::monomials)
                if (m.term == file.many_body[place]) shape.monomials.emplace_back(m).term = place;
        parameters.resize(shape.parameters());
        for (int centre = 0; centre < shape.types; ++centre) {
            add_network(file, kept[centre], centre);
            for (int other = 0; other < shape.types; ++other) {
                const int i = kept[centre], j = kept[other];
                copy_coefficients(file, file.radial, i, j, file.radial_k, file.radial_n, &parameters[shape.radial_at(centre, other)]);
                copy_coefficients(file, file.angular, i, j, file.angular_k, file.angular_n, &parameters[shape.angular_at(centre, other)]);
                shape.radial_cutoff.push_back((file.radial_cutoffs[i] + file.radial_cutoffs[j]) / 2);
                shape.angular_cutoff.push_back((file.angular_cutoffs[i] + file.angular_cutoffs[j]) / 2);
                if (file.has_zbl) add_repulsion(file, std::min(i, j), std::max(i, j), shape.angular_cutoff.back());
            }
        }
    }

    double cutoff() const { return *std::max_element(shape.radial_cutoff.begin(), shape.radial_cutoff.end()); }

private:
    struct Network {
        const double *w0, *b0, *w1;
        double bias;
    };

    static Network network_of(const NepFile& file, int element) {
        const std::size_t weights = std::size_t(file.descriptors()) * file.neurons, size = weights + 2 * file.neurons + (file.version == 5);
        const double* first = &file.networks[file.version == 3 ? 0 : element * size];
        return {first, first + weights, first + weights + file.neurons, file.bias + (file.version == 5 ? first[size - 1] : 0)};
    }

    // Our own files keep the elements' energies in a last neuron whose output is always 1.
    static bool has_constant_neuron(const NepFile& file) {
        for (int element = 0; element < file.types(); ++element) {
            const Network network = network_of(file, element);
            if (network.b0[file.neurons - 1] != tables::constant_neuron_bias) return false;
            if (std::any_of(network.b0 - file.descriptors(), network.b0, [](double weight) { return weight != 0; })) return false;
        }
        return file.neurons > 1;
    }

    void add_network(const NepFile& file, int element, int type) {
        const Network network = network_of(file, element);
        const int size = shape.descriptors(), neurons = shape.neurons;
        double *const hidden = &parameters[shape.hidden_at(type)], *const output = &parameters[shape.output_at(type)];
        for (int neuron = 0; neuron < neurons; ++neuron) {
            for (int d = 0; d < size; ++d) hidden[d * neurons + neuron] = network.w0[neuron * size + d];
            hidden[size * neurons + neuron] = network.b0[neuron], output[neuron] = network.w1[neuron];
        }
        offsets.push_back((neurons < file.neurons ? network.w1[neurons] : 0) - network.bias);
    }

    // The file has c[n][k][i][j].
    static void copy_coefficients(const NepFile& file, const std::vector<double>& all, int i, int j, int ks, int ns, double* out) {
        for (int k = 0; k < ks; ++k)
            for (int n = 0; n < ns; ++n) out[k * ns + n] = all[((n * ks + k) * file.types() + i) * file.types() + j];
    }

    // Returns the inner and the outer radius, and four pairs of an amplitude and a decay, for the elements i <= j.
    static std::array<double, 10> repulsion_form(const NepFile& file, int i, int j) {
        std::array<double, 10> form{file.zbl_inner, file.zbl_outer};
        std::copy_n(tables::universal_screening, 8, form.begin() + 2);
        if (file.zbl_form == NepFile::flexible) {
            std::copy_n(&file.zbl_table[10 * (i * file.types() - i * (i + 1) / 2 + j)], 10, form.begin());
        } else if (file.zbl_form != NepFile::uniform) {
            const double radii = tables::typewise_radii[file.elements[i] - 1] + tables::typewise_radii[file.elements[j] - 1];
            form[1] = std::min(file.zbl_outer, file.zbl_factor * radii);
            form[0] = file.zbl_form == NepFile::old_typewise ? form[1] / 2 : 0;
        }
        return form;
    }

    void add_repulsion(const NepFile& file, int i, int j, double angular_cutoff) {
        const std::array<double, 10> form = repulsion_form(file, i, j);
        const double inner = form[0], outer = form[1], zi = file.elements[i], zj = file.elements[j];
        const double inverse_length = tables::inverse_screening_length * (std::pow(zi, 0.23) + std::pow(zj, 0.23));
        shape.zbl.insert(shape.zbl.end(), {std::min(outer, angular_cutoff), outer, 1 / std::max(outer - inner, tables::narrowest_switch)});
        for (int term = 0; term < 4; ++term) shape.zbl.push_back(form[2 + 2 * term] * tables::coulomb * zi * zj);
        for (int term = 0; term < 4; ++term) shape.zbl.push_back(form[3 + 2 * term] * inverse_length);
    }
};

}  // namespace gnep
