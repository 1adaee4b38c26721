// The forces that atoms give their neighbours are summed in fixed point. Integer addition is associative, so the order
// in which atomics arrive is of no consequence and a run repeats to the last bit.

namespace gnep {

using ForceWord = unsigned long long;

// The first word counts 2^-32 eV/angstrom. In double precision a second one counts 2^-40 of that.
constexpr double first_word_scale = 4294967296.0, second_word_scale = 1099511627776.0;
constexpr int words_per_component = force_words / 3;
static_assert(words_per_component == (sizeof(S) == 8 ? 2 : 1));

// Leaves room in 64 bits for two thousand terms of this size.
constexpr S largest_force = 1e6;

__device__ __forceinline__ void add_component(ForceWord* words, S value) {
    const S scaled = value * S(first_word_scale), whole = rint(scaled);
    atomicAdd(words, ForceWord(Index(whole)));
    if constexpr (words_per_component == 2) atomicAdd(words + 1, ForceWord(Index((scaled - whole) * S(second_word_scale))));
}

// False, with nothing added, for a force that is too large or not a number.
__device__ __forceinline__ bool add_force(ForceWord* forces, Index slot, const Vec3<S>& force) {
    if (!(fabs(force.x) + fabs(force.y) + fabs(force.z) < largest_force)) return false;
    ForceWord* const words = forces + slot * force_words;
    add_component(words, force.x);
    add_component(words + words_per_component, force.y);
    add_component(words + 2 * words_per_component, force.z);
    return true;
}

// Returns a sum, and clears it for the next launch.
__device__ __forceinline__ double take_force(ForceWord* forces, Index slot, int axis) {
    ForceWord* const words = forces + slot * force_words + axis * words_per_component;
    double scaled = double(Index(words[0]));
    if constexpr (words_per_component == 2) scaled += double(Index(words[1])) / second_word_scale;
    for (int i = 0; i < words_per_component; ++i) words[i] = 0;
    return scaled / first_word_scale;
}

}  // namespace gnep
