// Runs tasks on the OpenMP runtime that torch has loaded. A second runtime would fight torch's for
// the cores, or abort the process, and Apple's compiler brings none. GCC's, LLVM's and Intel's all
// export the three functions used here, so the compiler's own support is not needed.
#pragma once

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <string>
#include <vector>

#include "abi/abi.h"

namespace tsfast::abi {

struct Runtime {
  void (*fork)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
  int (*number)();
  int (*size)();
};

inline Runtime runtime{};

// GCC's runtime does not notice a fork, and the child then waits for threads that it does not have.
// So they are ended before a fork. Both processes start their own when they next need them.
inline void end_threads_before_forks(void* library) {
  static auto* pause = reinterpret_cast<int (*)(int)>(dlsym(library, "omp_pause_resource_all"));
  constexpr int kKeepingState = 1;
  if (pause) pthread_atfork([] { pause(kKeepingState); }, nullptr, nullptr);
}

// `path` is a loaded library that depends on the runtime. Without one, kernels use one thread.
// The loader binds torch's calls to a runtime in the global scope first, such as a preloaded one,
// and only then to that dependency. So the search here has the same order.
inline bool share_runtime_of(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_LAZY | RTLD_NOLOAD);
  if (!library) return false;
#if defined(__linux__)
  if (dlsym(RTLD_DEFAULT, "GOMP_parallel")) library = RTLD_DEFAULT;
#endif
  const Runtime found{reinterpret_cast<decltype(Runtime::fork)>(dlsym(library, "GOMP_parallel")),
                      reinterpret_cast<int (*)()>(dlsym(library, "omp_get_thread_num")),
                      reinterpret_cast<int (*)()>(dlsym(library, "omp_get_num_threads"))};
  if (found.fork && found.number && found.size) runtime = found;
  end_threads_before_forks(library);
  return runtime.fork;
}

// A thread takes its own run of the tasks, and then what the others have left, from the end.
inline void run_on_runtime(int count, int tasks, Threads::Task task, const void* context) {
  std::vector<std::atomic<bool>> taken(tasks > count ? tasks : 0);
  auto job = [&] {
    const int own = runtime.number(), size = runtime.size();
    if (taken.empty()) {
      for (int i = own; i < tasks; i += size) task(context, i);
      return;
    }
    const auto take = [&](int i) {
      if (!taken[i].load(std::memory_order_relaxed) && !taken[i].exchange(true)) task(context, i);
    };
    for (int i = tasks * own / size; i < tasks * (own + 1) / size; ++i) take(i);
    for (int i = tasks - 1; i >= 0; --i) take(i);
  };
  runtime.fork([](void* data) { (*static_cast<decltype(&job)>(data))(); }, &job, count, 0);
}

inline Threads threads_for(int wanted) { return {runtime.fork ? wanted : 1, run_on_runtime}; }

inline int count_threads(int wanted) {
  if (!runtime.fork) return 1;
  std::atomic<int> count = 0;
  runtime.fork([](void* data) { ++*static_cast<std::atomic<int>*>(data); }, &count, wanted, 0);
  return count;
}

}  // namespace tsfast::abi
