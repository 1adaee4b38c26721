// libcuda.so.1, as far as stand_in.py answers for it. That file appends a FORWARD for each of its functions.
#include <dlfcn.h>

using Word = unsigned long long;

extern "C" {

// Null once Python shuts down, when all that still comes is the freeing of things.
int (*answer)(const char* function, const Word* arguments);

int cuGetProcAddress_v2(const char* name, void** function, int, Word, int* status) {
    static void* const self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
    *function = dlsym(self, name);
    if (status) *status = !*function;
    return 0;
}
}

// Every argument of these functions is an integer or a pointer, and cuLaunchKernel has the most.
#define FORWARD(name)                                                                                      \
    extern "C" int name(Word a, Word b, Word c, Word d, Word e, Word f, Word g, Word h, Word i, Word j) { \
        const Word arguments[] = {a, b, c, d, e, f, g, h, i, j};                                           \
        return answer ? answer(#name, arguments) : 0;                                                      \
    }
