// Runs tasks on the OpenMP runtime that torch has loaded. A second runtime would fight torch's for
// the cores, or abort the process, and Apple's compiler brings none. GCC's, LLVM's and Intel's all
// export the three functions used here, so the compiler's own support is not needed.
#pragma once

#include <dlfcn.h>

#include <atomic>
#include <string>

#include "abi/abi.h"

namespace tsfast::abi {

struct Runtime {
  void (*fork)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
  int (*number)();
  int (*size)();
};

inline Runtime runtime{};

// `path` is a loaded library that depends on the runtime. Without one, kernels use one thread.
inline bool share_runtime_of(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_LAZY | RTLD_NOLOAD);
  if (!library) return false;
  const Runtime found{reinterpret_cast<decltype(Runtime::fork)>(dlsym(library, "GOMP_parallel")),
                      reinterpret_cast<int (*)()>(dlsym(library, "omp_get_thread_num")),
                      reinterpret_cast<int (*)()>(dlsym(library, "omp_get_num_threads"))};
  if (found.fork && found.number && found.size) runtime = found;
  return runtime.fork;
}

inline void run_on_runtime(int count, int tasks, Threads::Task task, const void* context) {
  auto job = [&] {
    for (int i = runtime.number(), step = runtime.size(); i < tasks; i += step) task(context, i);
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
