// LAMMPS's `pair_style nep`: its commands, and the way between its arrays and the kernels.
#include <fstream>
#include <optional>
#include <variant>

#include "subdomain.h"

// The angle brackets keep LAMMPS's pair.h apart from ours.
#include <atom.h>
#include <comm.h>
#include <error.h>
#include <force.h>
#include <memory.h>
#include <modify.h>
#include <neigh_list.h>
#include <neighbor.h>
#include <pair.h>
#include <update.h>

namespace gnep {
namespace {

constexpr int largest_file = 256 << 20;  // bytes

class PairNep : public LAMMPS_NS::Pair {
public:
    explicit PairNep(LAMMPS_NS::LAMMPS* lammps) : Pair(lammps) {
        manybody_flag = one_coeff = 1;
        single_enable = restartinfo = 0;
        no_virial_fdotr_compute = 1;  // a sum over positions would magnify the forces' rounding in a large box
        centroidstressflag = LAMMPS_NS::CENTROID_AVAIL;
    }

    ~PairNep() override {
        if (allocated) memory->destroy(setflag), memory->destroy(cutsq);
    }

    void settings(int count, char** words) override {
        precision = count ? words[0] : "auto";
        if (count > 1 || (precision != "auto" && precision != "single" && precision != "double"))
            fail("it takes only 'auto', 'single' or 'double'. The file goes into 'pair_coeff * * nep.txt', before an element for each atom type.");
    }

    void coeff(int count, char** words) override {
        const int types = atom->ntypes;
        if (count != 3 + types || !means_all_types(words[0]) || !means_all_types(words[1]))
            fail("write 'pair_coeff * * nep.txt' and then an element or NULL for each atom type. There are " + std::to_string(types) +
                 ". Put a path with spaces in quotes.");
        check_units();
        try {
            load(words[2], words + 3);
        } catch (const BadPotential& problem) {
            fail(problem.what());
        }
        if (!allocated) {
            memory->create(setflag, types + 1, types + 1, "pair:setflag");
            memory->create(cutsq, types + 1, types + 1, "pair:cutsq");
            allocated = 1;
        }
        for (int i = 1; i <= types; ++i)
            for (int j = 1; j <= types; ++j) setflag[i][j] = type_of[i] >= 0 && type_of[j] >= 0;
    }

    void init_style() override {
        check_units();
        if (!force->newton_pair) fail("it puts forces on ghost atoms. Write 'newton on', or remove the newton command.");
        neighbor->add_request(this, LAMMPS_NS::NeighConst::REQ_FULL);
        takes_differences = !modify->get_fix_by_style("^numdiff").empty() || !modify->get_compute_by_style("^born/matrix").empty();
    }

    // All pairs get one cutoff, so that the neighbour list stays valid when an atom changes its type.
    double init_one(int, int) override { return potential->cutoff(); }

    void compute(int energy_flags, int virial_flags) override {
        ev_init(energy_flags, virial_flags);
        const int count = atom->nlocal + atom->nghost;
        if (count == 0) return;
        const Atoms atoms{count, reinterpret_cast<const Point*>(atom->x[0]), atom->type, type_of.data(),
                          list->inum, list->ilist, list->numneigh, list->firstneigh, NEIGHMASK};
        const Tallies tallies{reinterpret_cast<Point*>(atom->f[0]), eflag_atom ? eatom : nullptr, vflag_atom ? vatom : nullptr,
                              cvflag_atom ? cvatom : nullptr};
        const Totals totals = wants_double() ? evaluate<double>(atoms, tallies) : evaluate<float>(atoms, tallies);
        if (totals.coincide)
            error->one(FLERR, std::string("Pair style nep: two atoms are at the same place. Remove one, as 'delete_atoms overlap' does."));
        if (eflag_global) eng_vdwl += totals.energy;
        constexpr int ours[6] = {0, 1, 2, 3, 5, 4};  // LAMMPS has xz before yz
        for (int c = 0; vflag_global && c < 6; ++c) virial[c] += totals.virial[ours[c]];
    }

private:
    [[noreturn]] void fail(const std::string& message) const { error->all(FLERR, "Pair style nep: " + message); }

    bool means_all_types(const std::string& word) const { return word == "*" || word == "1*" + std::to_string(atom->ntypes); }

    void check_units() const {
        const std::string units = update->unit_style;
        if (units != "metal") fail("a NEP is in eV and angstrom, but the units are '" + units + "'. Start the input with 'units metal'.");
    }

    // One process reads the file for all, which spares the file system and lets them fail together.
    std::string read_for_all(const std::string& name) const {
        std::string text;
        int size = -1;
        if (comm->me == 0) {
            std::ifstream file(LAMMPS_NS::utils::get_potential_file_path(name), std::ios::binary);
            char piece[1 << 16];
            while (text.size() <= largest_file && file.read(piece, sizeof piece).gcount()) text.append(piece, file.gcount());
            if (file.eof() && text.size() <= largest_file) size = int(text.size());
        }
        MPI_Bcast(&size, 1, MPI_INT, 0, world);
        if (size < 0) throw BadPotential(name + " cannot be read as a nep.txt. Check the path, which starts from the folder that LAMMPS runs in.");
        text.resize(size);
        MPI_Bcast(text.data(), size, MPI_CHAR, 0, world);
        return text;
    }

    void load(const std::string& name, char** symbols) {
        const NepFile file(read_for_all(name), name);
        std::vector<int> kept, types{-1};
        for (int i = 0; i < atom->ntypes; ++i) {
            if (symbols[i] == std::string("NULL")) {
                if (force->pair == this)
                    throw BadPotential("atom type " + std::to_string(i + 1) + " is NULL. Name its element, or give it another style of pair_style hybrid.");
                types.push_back(-1);
                continue;
            }
            const int element = place_in(file.elements, atomic_number(symbols[i]));
            if (element == file.types()) {
                std::string known;
                for (const int number : file.elements) known += std::string(" ") + tables::symbols[number - 1];
                throw BadPotential(name + " has no " + symbols[i] + "; it is for" + known + ". Name one of those, or NULL for a type of another pair style.");
            }
            types.push_back(place_in(kept, element));
            if (types.back() == int(kept.size())) kept.push_back(element);
        }
        if (kept.empty()) throw BadPotential("every atom type is NULL. Name the element of at least one.");
        subdomain.emplace<std::monostate>();
        potential.emplace(file, kept);
        type_of = types;
    }

    static int place_in(const std::vector<int>& values, int value) { return int(std::find(values.begin(), values.end(), value) - values.begin()); }

    // MD does not notice single precision. A minimiser does, and so do the tiny steps of finite differences.
    bool wants_double() const {
        if (precision != "auto") return precision == "double";
        const bool is_md = update->whichflag == 1 && update->nsteps > 0;
        return !is_md || takes_differences;
    }

    template <class S>
    Totals evaluate(const Atoms& atoms, const Tallies& tallies) {
        if (!std::holds_alternative<Subdomain<S>>(subdomain)) subdomain.emplace<Subdomain<S>>(*potential);
        // The count alone would not do, since each run starts it again.
        const bool new_list = std::exchange(lists_made, neighbor->ncalls) != neighbor->ncalls || neighbor->ago == 0;
        return std::get<Subdomain<S>>(subdomain).evaluate(atoms, new_list, tallies);
    }

    std::string precision = "auto";
    bool takes_differences = false;
    std::optional<Potential> potential;
    std::vector<int> type_of;  // for each LAMMPS type, from 1 on, the potential's type or -1
    std::variant<std::monostate, Subdomain<float>, Subdomain<double>> subdomain;
    LAMMPS_NS::bigint lists_made = -1;
};

}  // namespace

void* create_pair_style(void* lammps) {
    LAMMPS_NS::Pair* const style = new PairNep(static_cast<LAMMPS_NS::LAMMPS*>(lammps));
    return style;
}

}  // namespace gnep
