// What kernels ask of the scheduler.
#pragma once

#pragma GCC visibility push(default)
extern "C" {

struct Dim3 {
    unsigned x, y, z;
};
extern Dim3 threadIdx, blockIdx, blockDim;

// Waits for the whole block, and tells whether any thread's vote was true.
int wait_for_block(const char* place, int vote);

// Waits for the whole warp, and returns what the lane `source` offered.
unsigned long long exchange_in_warp(unsigned mask, unsigned long long offer, unsigned source);

struct Kernel {
    void (*run)(void** arguments);
    char *shared_begin, *shared_end;
    int most_threads;
    int argument_bytes[8];  // zero beyond the last
};
}
#pragma GCC visibility pop
