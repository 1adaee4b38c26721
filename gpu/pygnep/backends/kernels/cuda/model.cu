// Prediction is `forward` and `finish`. A gradient is `forward`, `loss`, `backward` and `collect`, for any number of
// frames, elements and members. The symbols are those of docs/method.md.

namespace gnep {

constexpr int projections = angular_n * harmonics;

// What an atom leaves in global memory for the later kernels of a step. Both inputs end in the entry of the bias.
namespace record {
constexpr int x = 0, g = x + descriptors + 1, h = g + descriptors, s = h + neurons;  // from `forward`
constexpr int dx = s + projections, p = dx + descriptors + 1, z_bar = p + neurons;   // from `backward`
constexpr int output = z_bar + neurons, radial = output + size_of(output_layer), angular = radial + size_of(radial_layer);
static_assert(angular + size_of(angular_layer) == record_size);
}  // namespace record

// What `forward` keeps.
enum { keep_nothing, keep_inputs, keep_record };

// The energy and the virial (xx yy zz xy yz zx) of an atom or a frame, or the derivatives of the loss by them.
constexpr int totals_size = 7;

// What an atom sums over its own pairs: its totals, then its force.
constexpr int sums_size = totals_size + 3;

// One member's part in a launch, as cuda/passes.py packs it. The grid fits the largest, so other members have idle blocks.
struct Member {
    const S *parameters, *scale, *shift;

    const int* atom_types;
    const Index* bounds;
    const int* neighbor;
    const S *vectors, *atom_labels, *frame_labels;
    const Index* table;
    const S* inverse_cutoffs;

    ForceWord* forces;
    S *atom_sums, *kept;
    double* out;
    S *force_bar, *totals_bar;
    int* slot_types;
    double* frame_errors;
    S* gradient;
    const S* loss_shape;
    double* squared_errors;

    int first, frames, atoms, accumulate;
    double energy_factor, force_factor, virial_factor;
};

// A member's frames: some rows of its table. Their atoms, end to end, are its slots.
class Plan {
public:
    __device__ Plan(const Member& member) : rows(member.table + 3 * Index(member.first)), count(member.frames) {}

    __device__ int first_slot(int frame) const { return int(rows[3 * frame] - rows[0]); }
    __device__ int atoms(int frame) const { return first_slot(frame + 1) - first_slot(frame); }
    // Where the frame, and the atom in a slot, are in the data.
    __device__ Index frame_row(int frame) const { return rows[3 * frame + 1]; }
    __device__ Index atom_row(int frame, int slot) const { return rows[3 * frame + 2] + slot - first_slot(frame); }

    __device__ int frame_of(int slot) const {
        int low = 0, high = count;
        while (high - low > 1) {
            const int middle = (low + high) / 2;
            if (first_slot(middle) <= slot) low = middle;
            else high = middle;
        }
        return low;
    }

private:
    const Index* rows;
    int count;
};

__device__ __forceinline__ Atom open_atom(const Member& member, Index row) {
    return open_atom(row, member.atom_types, member.bounds, member.neighbor, member.vectors, member.inverse_cutoffs,
                     member.parameters);
}

// One block for each atom: descriptor, network and pullback, and ZBL unless `repulsions` is null.
extern "C" __global__ void __launch_bounds__(atom_threads)
forward(GNEP_ARGUMENT Members<Member> members, const Zbl<S>* repulsions, int keep) {
    __shared__ S x[descriptors + 1], g[descriptors], p[neurons], s[projections + 1], by_s[projections + 1];
    __shared__ S scratch[atom_threads / warp_size * sums_size];
    const Member& member = members.own();
    const Index slot = blockIdx.x;
    if (slot >= member.atoms) return;
    const Plan plan(member);
    const Atom atom = open_atom(member, plan.atom_row(plan.frame_of(slot), slot));
    const S *parameters = member.parameters, *scale = member.scale, *shift = member.shift;
    S* const kept = member.kept;

    moments<Radial>(atom, x);
    moments<Angular>(atom, s);
    __syncthreads();
    GNEP_SHARE(d, descriptors + 1) {
        if (d == descriptors) x[d] = -1;
        else x[d] = (d < radial_n ? x[d] : angular_entry(d - radial_n, s, s).value) * scale[d] - shift[d];
    }
    if (keep == keep_inputs) {
        GNEP_SHARE(d, descriptors) kept[slot * descriptors + d] = x[d];
        return;
    }
    __syncthreads();

    const S *w0 = parameters + start_of(hidden_layer, atom.type), *w1 = parameters + start_of(output_layer, atom.type);
    S sums[sums_size] = {};
    GNEP_SHARE(i, neurons) {
        const S h = tanh(dot_product(x, 1, w0 + i, neurons, descriptors + 1));
        sums[0] += w1[i] * h;
        p[i] = w1[i] * (S(1) - h * h);
        if (keep == keep_record) kept[slot * record_size + record::h + i] = h;
    }
    __syncthreads();
    GNEP_SHARE(d, descriptors) g[d] = scale[d] * dot_product(p, 1, w0 + d * neurons, 1, neurons);
    __syncthreads();
    GNEP_SHARE(e, projections) by_s[e] = angular_slope(e, s, s, g + radial_n).value;
    if (keep == keep_record) {
        S* const own = kept + slot * record_size;
        GNEP_SHARE(d, descriptors + 1) own[record::x + d] = x[d];
        GNEP_SHARE(d, descriptors) own[record::g + d] = g[d];
        GNEP_SHARE(e, projections) own[record::s + e] = s[e];
    }
    __syncthreads();

    // F_i += G, F_j -= G and W -= r x G. A force beyond the fixed-point range spoils the energy, and so the frame.
    const S spoilt = __int_as_float(0x7fffffff);
    const auto add_virial = [&](const Vec3<S>& r, const Vec3<S>& G) {
        sums[1] -= r.x * G.x, sums[2] -= r.y * G.y, sums[3] -= r.z * G.z;
        sums[4] -= r.x * G.y, sums[5] -= r.y * G.z, sums[6] -= r.z * G.x;
    };
    const auto scatter = [&](const Pair& pair, const Vec3<S>& G) {
        if (!add_force(member.forces, slot + pair.neighbor, {-G.x, -G.y, -G.z})) sums[0] = spoilt;
        add_virial(pair.vector, G);
        sums[7] += G.x, sums[8] += G.y, sums[9] += G.z;
    };
    pullback<Radial>(atom, g, scatter);
    if constexpr (harmonics > 0) pullback<Angular>(atom, by_s, scatter);
    // The neighbour's half of ZBL mirrors ours, so its force need not go through the fixed point, which it could exceed.
    if (repulsions) {
        repel(atom, repulsions, [&](const Pair& pair, S energy, const Vec3<S>& G) {
            sums[0] += energy;
            add_virial(pair.vector, G);
            sums[7] += 2 * G.x, sums[8] += 2 * G.y, sums[9] += 2 * G.z;
        });
    }
    sum_over_block(sums, scratch);
    if (threadIdx.x == 0) {
        sums[0] -= w1[neurons];
#pragma unroll
        for (int c = 0; c < sums_size; ++c) member.atom_sums[slot * sums_size + c] = sums[c];
    }
}

// The totals of the frame of this block.
struct FrameTotals {
    double values[totals_size] = {};

    __device__ __forceinline__ FrameTotals(const Plan& plan, const S* atom_sums) {
        const S* const own = atom_sums + Index(plan.first_slot(blockIdx.x)) * sums_size;
        GNEP_SHARE(i, plan.atoms(blockIdx.x)) {
#pragma unroll
            for (int c = 0; c < totals_size; ++c) values[c] += own[Index(i) * sums_size + c];
        }
    }

    // Nothing of a spoilt frame is a number.
    __device__ __forceinline__ double checked(double value) const { return values[0] == values[0] ? value : values[0]; }

    // An atom's whole force, which can be asked for once.
    __device__ __forceinline__ double force(const Member& member, Index slot, int axis) const {
        return checked(take_force(member.forces, slot, axis) + member.atom_sums[slot * sums_size + totals_size + axis]);
    }
};

// One block for each frame. `out` gets six virials for each frame, then the energy and the force of each atom.
extern "C" __global__ void __launch_bounds__(frame_threads)
finish(GNEP_ARGUMENT Members<Member> members) {
    __shared__ double scratch[frame_threads / warp_size * totals_size];
    const Member& member = members.own();
    const int frame = blockIdx.x;
    if (frame >= member.frames) return;
    const Plan plan(member);
    FrameTotals totals(plan, member.atom_sums);
    sum_over_block(totals.values, scratch);
    if (threadIdx.x == 0) {
#pragma unroll
        for (int c = 0; c < 6; ++c) member.out[6 * Index(frame) + c] = totals.checked(totals.values[1 + c]);
    }
    GNEP_SHARE(i, plan.atoms(frame)) {
        const Index slot = plan.first_slot(frame) + i;
        double* const own = member.out + 6 * Index(member.frames) + 4 * slot;
        own[0] = member.atom_sums[slot * sums_size];
        for (int axis = 0; axis < 3; ++axis) own[1 + axis] = totals.force(member, slot, axis);
    }
}

// The slope of the pseudo-Huber loss, over the error. The sharpness is 1 / delta^2.
__device__ __forceinline__ S loss_slope(S square, S sharpness) { return S(2) / sqrt(S(1) + square * sharpness); }

// One block for each frame: the derivatives of the loss in interface.py by the predictions, and the squared errors.
// An atom's labels are its force and weight; a frame's are its totals per atom and the weights of energy and virial.
extern "C" __global__ void __launch_bounds__(frame_threads)
loss(GNEP_ARGUMENT Members<Member> members) {
    __shared__ double scratch[frame_threads / warp_size * totals_size], force_scratch[frame_threads / warp_size];
    const Member& member = members.own();
    const int frame = blockIdx.x;
    if (frame >= member.frames) return;
    const Plan plan(member);
    FrameTotals totals(plan, member.atom_sums);
    sum_over_block(totals.values, scratch);

    const S energy_sharpness = member.loss_shape[0], force_sharpness = member.loss_shape[1];
    const S virial_sharpness = member.loss_shape[2], shear_weight = member.loss_shape[3];
    const S energy_factor = S(member.energy_factor), force_factor = S(member.force_factor), virial_factor = S(member.virial_factor);
    S* const force_bar = member.force_bar;
    double force_squares[1] = {};
    GNEP_SHARE(i, plan.atoms(frame)) {
        const Index slot = plan.first_slot(frame) + i;
        const S* const label = member.atom_labels + 4 * plan.atom_row(frame, slot);
        const auto miss = [&](int axis) { return S(totals.force(member, slot, axis)) - label[axis]; };
        const Vec3<S> error{miss(0), miss(1), miss(2)};
        const S square = dot(error, error), slope = force_factor * label[3] * loss_slope(square, force_sharpness);
        force_bar[3 * slot] = slope * error.x, force_bar[3 * slot + 1] = slope * error.y, force_bar[3 * slot + 2] = slope * error.z;
        force_squares[0] += square;
    }
    sum_over_block(force_squares, force_scratch);
    if (threadIdx.x > 0) return;

    const S* const label = member.frame_labels + (totals_size + 2) * plan.frame_row(frame);
    const S energy_weight = label[totals_size], virial_weight = label[totals_size + 1];
    const double per_atom = 1.0 / plan.atoms(frame);
    S* const bar = member.totals_bar + totals_size * Index(frame);
    const S error = S(totals.values[0] * per_atom - label[0]);
    bar[0] = energy_factor * energy_weight * S(per_atom) * error * loss_slope(error * error, energy_sharpness);
    double virial_squares = 0;
#pragma unroll
    for (int c = 1; c < totals_size; ++c) {
        const S miss = virial_weight > 0 ? S(totals.checked(totals.values[c]) * per_atom - label[c]) : S(0);
        // M is a symmetric matrix, in which each shear component stands twice.
        const S weight = virial_factor * virial_weight * S(per_atom) * (c <= 3 ? S(1) : shear_weight / 2);
        bar[c] = weight * miss * loss_slope(miss * miss, virial_sharpness);
        virial_squares += miss * miss;
    }
    double* const errors = member.frame_errors + 3 * Index(frame);
    errors[0] = error * error, errors[1] = force_squares[0], errors[2] = virial_squares;
}

// One block for each atom: pushforward, and the atom's part of the gradient. That of w0 is left as its factors.
extern "C" __global__ void __launch_bounds__(atom_threads)
backward(GNEP_ARGUMENT Members<Member> members) {
    __shared__ S dx[descriptors], q_bar[descriptors], z_bar[neurons], ds[projections + 1], s_bar[projections + 1];
    const Member& member = members.own();
    const Index slot = blockIdx.x;
    if (slot >= member.atoms) return;
    const Plan plan(member);
    const int frame = plan.frame_of(slot);
    const Atom atom = open_atom(member, plan.atom_row(frame, slot));
    const S *parameters = member.parameters, *scale = member.scale;
    S* const own = member.kept + slot * record_size;
    const S *s = own + record::s, *g = own + record::g;
    const S *u = member.force_bar + 3 * slot, *bar = member.totals_bar + totals_size * Index(frame), *m = bar + 1, a = bar[0];

    pushforward<Radial>(atom, u, m, dx);
    pushforward<Angular>(atom, u, m, ds);
    __syncthreads();
    GNEP_SHARE(d, descriptors)
        own[record::dx + d] = dx[d] = (d < radial_n ? dx[d] : angular_entry(d - radial_n, s, ds).change) * scale[d];
    if (threadIdx.x == 0) own[record::dx + descriptors] = 0, own[record::output + neurons] = -a, member.slot_types[slot] = atom.type;
    __syncthreads();

    const S *w0 = parameters + start_of(hidden_layer, atom.type), *w1 = parameters + start_of(output_layer, atom.type);
    GNEP_SHARE(i, neurons) {
        const S h = own[record::h + i], slope = S(1) - h * h, p = w1[i] * slope;
        const S dz = dot_product(dx, 1, w0 + i, neurons, descriptors);
        own[record::output + i] = a * h + slope * dz;
        own[record::p + i] = p;
        own[record::z_bar + i] = z_bar[i] = p * (a - S(2) * h * dz);
    }
    __syncthreads();
    GNEP_SHARE(d, descriptors) q_bar[d] = scale[d] * dot_product(z_bar, 1, w0 + d * neurons, 1, neurons);
    __syncthreads();
    GNEP_SHARE(e, projections)
        s_bar[e] = angular_slope(e, s, s, q_bar + radial_n).value + angular_slope(e, s, ds, g + radial_n).change;
    __syncthreads();
    S* const energy_by_s = ds;  // ds has served its turn
    GNEP_SHARE(e, projections) energy_by_s[e] = angular_slope(e, s, s, g + radial_n).value;

    coefficient_gradient<Radial>(atom, u, m, q_bar, g, own + record::radial);
    coefficient_gradient<Angular>(atom, u, m, s_bar, energy_by_s, own + record::angular);
}

// Sums the atoms' parts in a fixed order. A block has 32 parameters, one to a lane, and its warps share the atoms.
extern "C" __global__ void __launch_bounds__(collect_threads)
collect(GNEP_ARGUMENT Members<Member> members) {
    constexpr int warps = collect_threads / warp_size;
    __shared__ S parts[warps][warp_size];
    const Member& member = members.own();
    const int lane = threadIdx.x % warp_size, warp = threadIdx.x / warp_size, parameter = blockIdx.x * warp_size + lane;
    S sum = 0;
    if (parameter < parameter_count) {
        const Entry e = entry_of(parameter);
        const int start = e.layer == radial_layer ? record::radial : e.layer == angular_layer ? record::angular : record::output;
        const int at = start + e.row * columns_of(e.layer) + e.column;
#pragma unroll 4
        for (int slot = warp; slot < member.atoms; slot += warps) {
            if (member.slot_types[slot] != e.type) continue;
            const S* const own = member.kept + Index(slot) * record_size;
            if (e.layer != hidden_layer) sum += own[at];
            else sum += own[record::x + e.row] * own[record::z_bar + e.column] + own[record::dx + e.row] * own[record::p + e.column];
        }
    }
    parts[warp][lane] = sum;
    __syncthreads();
    if (warp == 0 && parameter < parameter_count) {
        for (int other = 1; other < warps; ++other) sum += parts[other][lane];
        member.gradient[parameter] = member.accumulate ? member.gradient[parameter] + sum : sum;
    }
    if (blockIdx.x == 0 && warp == 1 && lane < 3) {
        double total = member.squared_errors[lane];
        for (int frame = 0; frame < member.frames; ++frame) total += member.frame_errors[3 * Index(frame) + lane];
        member.squared_errors[lane] = total;
    }
}

}  // namespace gnep
