// Python bindings. This file is built once for each instruction set, into separate modules, so that code for one
// set can never be linked into another's.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "driver.h"
#include "dynamics.h"
#include "neighbor_search.h"
#include "update.h"

namespace nb = nanobind;

namespace gnep {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;

template <class T>
T* sized(const Array<T>& array, std::size_t size) {
    if (array.size() != size) throw std::invalid_argument("an array has the wrong size");
    return array.data();
}

// An array as `count` structures that are made of doubles.
template <class T, class Double>
auto* as(const Array<Double>& array, std::size_t count) {
    using Result = std::conditional_t<std::is_const_v<Double>, const T, T>;
    return reinterpret_cast<Result*>(sized(array, sizeof(T) / sizeof(double) * count));
}

template <class T>
nb::object to_numpy(std::vector<T>&& values) {
    auto* kept = new std::vector<T>(std::move(values));
    kept->reserve(1);  // NumPy wants a pointer even for no values
    const nb::capsule owner(kept, [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); });
    return nb::ndarray<nb::numpy, T>(kept->data(), {kept->size()}, owner).cast();
}

// Reads the arrays of a Python object by name, and keeps them alive.
class Fields {
public:
    template <class T>
    const T* get(nb::handle owner, const char* name, std::size_t size) {
        return keep<const T>(owner.attr(name), size);
    }

    template <class T>
    T* keep(nb::handle object, std::size_t size) {
        const auto array = nb::cast<Array<T>>(object, false);
        kept.emplace_back(array);
        return sized(array, size);
    }

private:
    std::vector<nb::ndarray<nb::ro>> kept;
};

template <class S>
struct BoundPairs : Pairs<S> {
    Fields fields;
    std::size_t atoms;

    BoundPairs(nb::handle table, int type_count) : atoms(nb::len(nb::object(table.attr("types")))) {
        this->frames = nb::len(nb::object(table.attr("frame_start"))) - 1;
        this->types = fields.get<std::int32_t>(table, "types", atoms);
        this->frame_start = fields.get<std::int64_t>(table, "frame_start", this->frames + 1);
        this->bounds = fields.get<std::int64_t>(table, "bounds", 2 * type_count * atoms + 1);
        const std::size_t count = this->bounds[2 * type_count * atoms];
        this->neighbor = fields.get<std::int32_t>(table, "neighbor", count);
        this->vectors = fields.get<S>(table, "vectors", 3 * count);
    }
};

template <class S>
struct BoundWeights : Weights<S> {
    Fields fields;

    BoundWeights(nb::handle weights, const Driver<S>& driver) {
        this->parameters = fields.get<S>(weights, "parameters", driver.shape.parameters());
        this->scale = fields.get<S>(weights, "scale", driver.shape.descriptors());
        this->shift = fields.get<S>(weights, "shift", driver.shape.descriptors());
    }
};

template <class S>
struct BoundTargets : Targets<S> {
    Fields fields;

    BoundTargets(nb::handle targets, const BoundPairs<S>& pairs) {
        this->energy = fields.get<S>(targets, "energy", pairs.frames);
        this->forces = fields.get<S>(targets, "forces", 3 * pairs.atoms);
        this->virial = fields.get<S>(targets, "virial", 6 * pairs.frames);
        this->energy_weight = fields.get<S>(targets, "energy_weight", pairs.frames);
        this->force_weight = fields.get<S>(targets, "force_weight", pairs.atoms);
        this->virial_weight = fields.get<S>(targets, "virial_weight", pairs.frames);
        this->shear_weight = nb::cast<double>(targets.attr("shear_weight"));
        for (int i = 0; i < 3; ++i) this->huber[i] = nb::cast<double>(targets.attr("huber")[i]);
    }
};

template <class S>
struct BoundUpdate : Update<S> {
    Fields fields;
    int slots = 0;
    double decay = 1;

    BoundUpdate(nb::handle optimizer, Driver<S>& driver) : Update<S>(driver.pool, driver.threads) {
        const nb::object state = optimizer.attr("state"), parameters = optimizer.attr("parameters");
        const int size = this->size = int(nb::len(parameters));
        this->parameters = fields.keep<S>(parameters, size);
        this->mean = fields.keep<S>(state["mean"], size);
        this->square = fields.keep<S>(state["square"], size);
        this->norm = fields.keep<S>(state["norm"], 1);
        int start = 0, layer = 0;
        for (nb::handle sides : optimizer.attr("bases")) {
            const auto left = nb::cast<Array<const S>>(sides[0], false), right = nb::cast<Array<const S>>(sides[1], false);
            const int count = int(left.shape(0)), rows = int(left.shape(1)), columns = int(right.shape(1));
            S *bases[2], *statistics[2];
            for (int side = 0; side < 2; ++side) {
                const int order = side ? columns : rows;
                bases[side] = fields.keep<S>(sides[side], count * order * order);
                statistics[side] = fields.keep<S>(state[nb::str("statistics_{}_{}").format(layer, side)], count * order * order);
            }
            for (int i = 0; i < count; ++i, start += rows * columns) {
                const int l = i * rows * rows, r = i * columns * columns;
                // A single column is the same memory as a single row, which fills the lanes.
                if (columns == 1) this->matrices.push_back({start, 1, rows, bases[1] + r, bases[0] + l, statistics[1] + r, statistics[0] + l});
                else this->matrices.push_back({start, rows, columns, bases[0] + l, bases[1] + r, statistics[0] + l, statistics[1] + r});
            }
            ++layer;
        }
        if (start == 0) return;
        if (start != size) throw std::invalid_argument("the bases do not cover the parameters");
        decay = nb::cast<double>(optimizer.attr("statistics_decay"));
        slots = int(nb::len(nb::object(state["recent"])));
        this->recent = fields.keep<S>(state["recent"], std::size_t(slots) * size);
    }

    void call(const Array<S>& gradient, const std::array<double, 9>& s) {
        if (this->recent && !(s[8] >= 0 && s[8] < slots)) throw std::out_of_range("no such slot");
        this->run(sized(gradient, this->size), {s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], int(s[8])});
    }

    void refresh(int waiting) {
        if (waiting < 0 || waiting > slots) throw std::out_of_range("no such slot");
        Update<S>::refresh(waiting, std::pow(decay, waiting));
    }
};

using Unlocked = nb::call_guard<nb::gil_scoped_release>;

template <class S>
void bind_moving_cell(nb::module_ m) {
    using Cell = MovingCell<S>;
    nb::class_<Cell>(m, "MovingCell")
        .def("__init__",
             [](Cell* self, const Driver<S>& driver, const BoundWeights<S>& weights, int threads, double skin) {
                 new (self) Cell(driver.shape, weights, threads, skin);
             },
             nb::keep_alive<1, 3>())
        .def_ro("searches", &Cell::searches)
        .def("set_atoms",
             [](Cell& self, const Array<const std::int32_t>& types, Periodic periodic, const Array<const double>& limits) {
                 const auto known = [&](int type) { return type >= 0 && type < self.type_count(); };
                 if (types.size() == 0 || !std::all_of(types.data(), types.data() + types.size(), known)) throw std::out_of_range("no such type");
                 self.set_atoms(types.data(), int(types.size()), periodic, sized(limits, self.type_count() * self.type_count()));
             })
        .def("evaluate",
             [](Cell& self, const Array<const double>& positions, const Array<const double>& cell, const Array<double>& energies,
                const Array<double>& forces, const Array<double>& totals) {
                 if (self.size() == 0) throw std::out_of_range("no atoms");
                 const auto found = self.evaluate(as<Point>(positions, self.size()), *as<Matrix>(cell, 1), as<Point>(forces, self.size()),
                                                  sized(energies, self.size()));
                 *as<FrameValues<double>>(totals, 1) = found;
                 return found.too_close;
             },
             Unlocked())
        .def("advance",
             [](Cell& self, const Ensemble& ensemble, const Array<const double>& noise, const Array<double>& positions,
                const Array<double>& momenta, const Array<double>& forces, const Array<const double>& inverse_masses,
                const Array<double>& cell, const Array<double>& totals) {
                 const int atoms = self.size(), steps = int(noise.size() * sizeof(double) / sizeof(StepNoise));
                 if (atoms == 0) throw std::out_of_range("no atoms");
                 const PhaseSpace state{as<Point>(positions, atoms), as<Point>(momenta, atoms), as<Point>(forces, atoms),
                                        sized(inverse_masses, atoms), as<Matrix>(cell, 1), as<FrameValues<double>>(totals, 1)};
                 const auto [taken, halt] = Integrator<S>(self, ensemble, state).advance(as<StepNoise>(noise, steps), steps);
                 return std::pair(taken, int(halt));
             },
             Unlocked());
}

template <class S>
void bind_precision(nb::module_ m) {
    nb::class_<BoundPairs<S>>(m, "Pairs").def(nb::init<nb::handle, int>());
    nb::class_<BoundWeights<S>>(m, "Weights").def(nb::init<nb::handle, const Driver<S>&>());
    nb::class_<BoundTargets<S>>(m, "Targets").def(nb::init<nb::handle, const BoundPairs<S>&>());
    nb::class_<BoundUpdate<S>>(m, "Update")
        .def(nb::init<nb::handle, Driver<S>&>(), nb::keep_alive<1, 3>())
        .def("__call__", &BoundUpdate<S>::call, Unlocked())
        .def("refresh", &BoundUpdate<S>::refresh, Unlocked());
    nb::class_<Driver<S>>(m, "Driver")
        .def(nb::init<Shape, int>())
        .def("predict",
             [](Driver<S>& self, const BoundWeights<S>* weights, bool repulsion, const BoundPairs<S>& pairs, const Array<double>& energies,
                const Array<double>& forces, const Array<double>& virials) {
                 self.predict(weights, repulsion, pairs, sized(energies, pairs.atoms), sized(forces, 3 * pairs.atoms), sized(virials, 6 * pairs.frames));
             },
             nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), Unlocked())
        .def("describe",
             [](Driver<S>& self, const BoundWeights<S>& weights, const BoundPairs<S>& pairs, const Array<S>& out) {
                 self.describe(weights, pairs, sized(out, pairs.atoms * self.shape.descriptors()));
             },
             Unlocked())
        .def("gradient",
             [](Driver<S>& self, const BoundWeights<S>& weights, const BoundPairs<S>& pairs, const BoundTargets<S>& targets,
                const Array<const std::int64_t>& batch, std::array<double, 3> factors, const Array<S>& out, const Array<double>& squared_errors) {
                 for (std::size_t i = 0; i < batch.size(); ++i)
                     if (batch.data()[i] < 0 || batch.data()[i] >= pairs.frames) throw std::out_of_range("no such frame");
                 self.gradient(weights, pairs, targets, batch.data(), batch.size(), factors.data(), sized(out, self.shape.parameters()),
                               sized(squared_errors, 3));
             },
             Unlocked());

    bind_moving_cell<S>(m);
    m.def("sort_pairs", [](const NeighborSearch& search, Array<const double> positions, Array<const std::int32_t> types,
                           Array<const double> radial, Array<const double> angular) {
        const int count = int(radial.shape(0));
        SortedPairs<S> out = [&] {
            const nb::gil_scoped_release unlocked;
            return search.sort<S>(as<Point>(positions, search.atoms), sized(types, search.atoms), count,
                                  sized(radial, count * count), sized(angular, count * count));
        }();
        return nb::make_tuple(to_numpy(std::move(out.bounds)), to_numpy(std::move(out.neighbor)), to_numpy(std::move(out.vectors)),
                              nb::make_tuple(out.most_radial, out.most_angular),
                              nb::make_tuple(std::sqrt(out.closest_square), out.closest[0], out.closest[1]));
    });
}

nb::list supported_instruction_sets() {
    nb::list sets;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        sets.append("avx512");
    if (avx2) sets.append("avx2");
#endif
    sets.append("portable");
    return sets;
}

}  // namespace gnep

#define GNEP_DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

GNEP_DEFINE_MODULE(GNEP_MODULE, m) {
    using namespace gnep;
    m.def("supported_instruction_sets", &supported_instruction_sets, "Those that this processor runs, the fastest first.");
    nb::class_<Monomial>(m, "Monomial").def("__init__", [](Monomial* self, int term, std::array<int, 4> h, double coefficient) {
        new (self) Monomial{term, {h[0], h[1], h[2], h[3]}, coefficient};
    });
    nb::class_<Shape>(m, "Shape").def(
        nb::init<int, int, int, int, int, int, int, int, std::vector<double>, std::vector<double>, std::vector<Monomial>, std::vector<double>>());
    nb::class_<Ensemble>(m, "Ensemble").def("__init__", [](Ensemble* self, double time_step, double decay, int cell, double rate, double pressure, double hottest) {
        new (self) Ensemble{time_step, decay, CellFreedom(cell), rate, pressure, hottest};
    });
    nb::class_<NeighborSearch>(m, "NeighborSearch")
        .def("__init__", [](NeighborSearch* self, const Array<const double>& positions, const Array<const double>& cell, Periodic periodic, double reach) {
            const std::size_t atoms = positions.size() / 3;
            if (atoms == 0) throw std::out_of_range("no atoms");
            const nb::gil_scoped_release unlocked;
            new (self) NeighborSearch(as<Point>(positions, atoms), int(atoms), *as<Matrix>(cell, 1), periodic, reach);
        });
    nb::exception<BadGeometry>(m, "BadGeometry", PyExc_ValueError);
    bind_precision<float>(m.def_submodule("float32"));
    bind_precision<double>(m.def_submodule("float64"));
}
