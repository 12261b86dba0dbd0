// Threads for a saved plan, in a process that has not loaded torch and its OpenMP runtime.
#pragma once

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>

#include "abi/abi.h"

namespace tsfast::abi {

// The caller works too, so it finishes its job even if the workers are busy with another one.
class Pool {
 public:
  void run(int count, int tasks, Threads::Task task, const void* context) {
    const std::shared_ptr<Job> job(new Job{count - 1, tasks, task, context});
    {
      const std::lock_guard lock(mutex_);
      for (; workers_ < count - 1; ++workers_) std::thread(&Pool::work, this, workers_).detach();
      job_ = job;
      ++jobs_;
    }
    wake_.notify_all();
    job->take_tasks();
    while (job->done < tasks) std::this_thread::yield();
  }

 private:
  struct Job {
    int helpers, tasks;
    Threads::Task task;
    const void* context;
    std::atomic<int> next = 0, done = 0;

    void take_tasks() {
      for (int i; (i = next++) < tasks; ++done) task(context, i);
    }
  };

  // A worker stays awake between two kernels of a request, since waking takes longer than most.
  void work(int number) {
    using Clock = std::chrono::steady_clock;
    for (std::uint64_t seen = 0;;) {
      const auto bedtime = Clock::now() + std::chrono::microseconds(200);
      while (jobs_ == seen && Clock::now() < bedtime) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      wake_.wait(lock, [&] { return jobs_ != seen; });
      seen = jobs_;
      const std::shared_ptr<Job> job = job_;
      lock.unlock();
      if (number < job->helpers) job->take_tasks();
    }
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::shared_ptr<Job> job_;
  std::atomic<std::uint64_t> jobs_ = 0;
  int workers_ = 0;
};

// A pool is never freed, as its threads never end. A forked child has none of them.
inline Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

inline void run_on_pool(int count, int tasks, Threads::Task task, const void* context) {
  pool->run(count, tasks, task, context);
}

}  // namespace tsfast::abi
