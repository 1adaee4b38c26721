// A team of threads for jobs that last tens of microseconds, which is less than it takes to wake a sleeping thread.
// Helpers therefore poll for a moment before they sleep.
#pragma once

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

namespace gnep {

class Pool {
public:
    // Runs job(0) here and job(1) to job(count - 1) on helpers, and waits for all of them.
    void run(int count, const std::function<void(int)>& job) {
        if (count <= 1) return job(0);
        abandon_if_forked();
        while (int(helpers.size()) < count - 1) helpers.push_back(std::make_unique<Helper>(int(helpers.size()) + 1));
        for (int i = 0; i < count - 1; ++i) helpers[i]->start(&job);
        std::exception_ptr failure = attempt(job, 0);
        for (int i = 0; i < count - 1; ++i)
            if (std::exception_ptr other = helpers[i]->finish()) failure = other;
        if (failure) std::rethrow_exception(failure);
    }

    // Calls job(thread, item) for `count` runs of `each` items. A thread starts on its own run, whose data it may have in
    // its cache, and then helps with the others, so a slow core or a dense region holds nobody up for long.
    void deal(int count, int each, const std::function<void(int, int)>& job) {
        if (each == 1) return run(count, [&](int thread) { job(thread, thread); });
        struct alignas(64) Counter {
            std::atomic<int> taken{0};
        };
        std::vector<Counter> runs(count);
        run(count, [&](int thread) {
            for (int turn = 0; turn < count; ++turn) {
                const int owner = (thread + turn) % count;
                std::atomic<int>& taken = runs[owner].taken;
                for (int item; taken < each && (item = taken++) < each;) job(thread, owner * each + item);
            }
        });
    }

    Pool() = default;
    Pool(const Pool&) = delete;
    ~Pool() { abandon_if_forked(); }

private:
    using Job = std::function<void(int)>;

    static std::exception_ptr attempt(const Job& job, int index) {
        try {
            job(index);
            return nullptr;
        } catch (...) {
            return std::current_exception();
        }
    }

    class Helper {
    public:
        explicit Helper(int index) : thread([this, index] { serve(index); }) {}
        ~Helper() {
            start(nullptr);
            thread.join();
        }

        void start(const Job* next) {
            job = next;
            set_busy(true);
        }

        std::exception_ptr finish() {
            await(false);
            return failure;
        }

    private:
        void serve(int index) {
            for (await(true); job; await(true)) {
                failure = attempt(*job, index);
                set_busy(false);
            }
        }

        void set_busy(bool state) {
            {
                std::lock_guard lock(mutex);
                busy = state;
            }
            changed.notify_all();
        }

        void await(bool state) {
            const auto patience = std::chrono::steady_clock::now() + std::chrono::milliseconds(2);
            while (busy != state) {
                if (std::chrono::steady_clock::now() < patience) {
                    std::this_thread::yield();
                } else {
                    std::unique_lock lock(mutex);
                    changed.wait(lock, [&] { return busy == state; });
                }
            }
        }

        const Job* job = nullptr;
        std::exception_ptr failure;
        std::atomic<bool> busy{false};
        std::mutex mutex;
        std::condition_variable changed;
        std::thread thread;
    };

    // A forked child inherits the helpers' memory but not their threads, so joining them would hang.
    void abandon_if_forked() {
        if (owner == getpid()) return;
        for (auto& helper : helpers) static_cast<void>(helper.release());
        helpers.clear();
        owner = getpid();
    }

    pid_t owner = getpid();
    std::vector<std::unique_ptr<Helper>> helpers;
};

}  // namespace gnep
