// Velocity Verlet, with CSVR and stochastic cell rescaling. It follows simulation/integrators.py term by term, in ASE's units.
#pragma once

#include "moving_cell.h"

namespace gnep {

enum class CellFreedom { none, volume, axes, full };

struct Ensemble {
    double time_step;
    double thermostat_decay;  // exp(-time step / coupling time); 1 without a thermostat
    CellFreedom cell;
    double barostat_rate, pressure;
    double most_kinetic_energy;
};

// The target and the random numbers of one step.
struct StepNoise {
    double thermal_energy;
    Matrix strain;  // standard normal, as is the next
    double normal;
    double gamma;  // of shape (3 N - 1) / 2
};

// The arrays belong to Python. Forces and totals are those of the positions, before a call and after it.
struct PhaseSpace {
    Point *positions, *momenta, *forces;
    const double* inverse_masses;
    Matrix* cell;
    FrameValues<double>* totals;
};

enum class Halt { none, too_hot, too_close, bad_geometry };

template <class S>
class Integrator {
public:
    Integrator(MovingCell<S>& system, const Ensemble& ensemble, const PhaseSpace& state)
        : system(system), ensemble(ensemble), state(state), parts(system.most_parts()) {}

    // Returns the number of steps taken, which includes one that ended in a halt.
    std::pair<int, Halt> advance(const StepNoise* noise, int steps) {
        kick(0);
        for (int step = 1; step <= steps; ++step) {
            drift(noise[step - 1]);
            bool too_close;
            try {
                const auto totals = system.evaluate(state.positions, *state.cell, state.forces, nullptr);
                *state.totals = totals, too_close = totals.too_close;
            } catch (const BadGeometry&) {
                return {step, Halt::bad_geometry};
            }
            kick(ensemble.time_step / 2);
            if (!(trace(kinetic) / 2 <= ensemble.most_kinetic_energy)) return {step, Halt::too_hot};
            if (too_close) return {step, Halt::too_close};
        }
        return {steps, Halt::none};
    }

private:
    static double trace(const Matrix& m) { return m[0][0] + m[1][1] + m[2][2]; }

    Matrix deformation(const StepNoise& noise) const {
        constexpr int component[3][3] = {{0, 3, 5}, {3, 1, 4}, {5, 4, 2}};
        const double volume = std::abs(determinant(*state.cell)), rate = ensemble.barostat_rate;
        const double spread = std::sqrt(2 * noise.thermal_energy * rate / volume);
        Matrix strain;
        for (int i = 0; i < 3; ++i)
            for (int j = 0; j < 3; ++j) {
                const double excess = (state.totals->virial[component[i][j]] + kinetic[i][j]) / volume - ensemble.pressure * identity[i][j];
                const bool is_free = i == j || ensemble.cell == CellFreedom::full;
                strain[i][j] = is_free ? rate * excess + spread * (noise.strain[i][j] + noise.strain[j][i]) / 2 : 0;
            }
        if (ensemble.cell == CellFreedom::volume) strain[0][0] = strain[1][1] = strain[2][2] = trace(strain) / 3;
        // The second-order term keeps the noise from biasing the volume.
        Matrix out = strain * strain;
        for (int i = 0; i < 3; ++i)
            for (int j = 0; j < 3; ++j) out[i][j] = identity[i][j] + strain[i][j] + out[i][j] / 2;
        return out;
    }

    // Eq. A7 of Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101.
    double velocity_factor(const StepNoise& noise, double kinetic_energy) const {
        const double decay = ensemble.thermostat_decay;
        if (decay == 1) return 1;
        const double gain = (1 - decay) * noise.thermal_energy / 2 / kinetic_energy;
        return std::sqrt(decay + gain * (2 * noise.gamma + noise.normal * noise.normal) + 2 * noise.normal * std::sqrt(decay * gain));
    }

    // Barostat, thermostat, the first half kick and the move, in one pass over the atoms.
    void drift(const StepNoise& noise) {
        const Matrix stretch = ensemble.cell == CellFreedom::none ? identity : deformation(noise);
        Matrix squeeze = inverse(stretch);
        const double factor = velocity_factor(noise, trace(transposed(squeeze) * kinetic * squeeze) / 2), dt = ensemble.time_step;
        for (Point& row : squeeze) row = {row[0] * factor, row[1] * factor, row[2] * factor};
        *state.cell = *state.cell * stretch;
        system.share_out(system.size(), 1, [&, stretch, squeeze](int, int first, int end) {
            for (int atom = first; atom < end; ++atom) {
                Point p = state.momenta[atom] * squeeze, x = state.positions[atom] * stretch;
                for (int axis = 0; axis < 3; ++axis) {
                    p[axis] += dt / 2 * state.forces[atom][axis];
                    x[axis] += dt * state.inverse_masses[atom] * p[axis];
                }
                state.momenta[atom] = p, state.positions[atom] = x;
            }
        });
    }

    // Also sums p p / m.
    void kick(double time) {
        const int count = system.share_out(system.size(), 1, [&](int part, int first, int end) {
            Matrix sum{};
            for (int atom = first; atom < end; ++atom) {
                Point p = state.momenta[atom];
                for (int axis = 0; axis < 3; ++axis) p[axis] += time * state.forces[atom][axis];
                for (int i = 0; i < 3; ++i)
                    for (int j = 0; j <= i; ++j) sum[i][j] += p[i] * state.inverse_masses[atom] * p[j];
                state.momenta[atom] = p;
            }
            parts[part] = sum;
        });
        kinetic = {};
        for (int part = 0; part < count; ++part)
            for (int i = 0; i < 3; ++i)
                for (int j = 0; j < 3; ++j) kinetic[i][j] += parts[part][std::max(i, j)][std::min(i, j)];
    }

    MovingCell<S>& system;
    const Ensemble ensemble;
    const PhaseSpace state;
    std::vector<Matrix> parts;
    Matrix kinetic{};
};

}  // namespace gnep
