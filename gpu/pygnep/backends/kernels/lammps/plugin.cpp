// The entry point that LAMMPS's `plugin load` calls. It refuses a LAMMPS or a processor that the plugin was not built
// for, so it is compiled for any processor and uses only LAMMPS's C interface, which is the same in every version.
#include <library.h>
#include <lmptype.h>
#include <mpi.h>

#include <cstdio>
#include <cstring>

#include "target.h"  // written by lammps_plugin/tables.py

namespace gnep {

void* create_pair_style(void* lammps);

namespace {

// What LAMMPS's manual, under "Writing plugins", asks a plugin to hand over. Installed headers do not declare it.
struct Registration {
    const char *lammps_version, *kind, *name, *description, *author;
    void* (*create)(void*);
    void* handle;
};

bool has_same_mpi() {
    char name[1 << 14] = "";  // longer than any library's MPI_MAX_LIBRARY_VERSION_STRING
    int length;
    MPI_Get_library_version(name, &length);
    const char* const family = std::strstr(name, "Open MPI") ? "Open MPI" : std::strstr(name, "STUBS") ? "no MPI" : "MPICH";
    return std::strcmp(family, target::mpi) == 0;
}

// Returns what is different from the build, or null.
const char* mismatch(void* lammps) {
    if (lammps_version(lammps) != target::date) return "this is another version of LAMMPS";
    if (lammps_extract_setting(lammps, "tagint") != sizeof(LAMMPS_NS::tagint)) return "this LAMMPS has integers of another size";
    if (!has_same_mpi()) return "this LAMMPS has another MPI";
    if (!target::processor_suits()) return "this processor lacks those instructions";
    return nullptr;
}

}  // namespace
}  // namespace gnep

extern "C" __attribute__((visibility("default"))) void lammpsplugin_init(void* lammps, void* handle, void* register_style) {
    using namespace gnep;
    if (const char* const problem = mismatch(lammps)) {
        std::fprintf(stderr, "ERROR: Pair style nep was built for LAMMPS %s with %s and %s instructions, but %s. Run 'pygnep lammps-plugin' again here.\n",
                     target::version, target::mpi, target::instruction_set, problem);
        return;
    }
    Registration style{target::version, "pair", "nep", "Neuroevolution potential (NEP)", "aiida-gnep", &create_pair_style, handle};
    reinterpret_cast<void (*)(Registration*, void*)>(register_style)(&style, lammps);
}
