// Runs CUDA kernels on the host: one thread per CUDA thread, a barrier for __syncthreads, and one
// block after another, so that a static variable can stand for shared memory.
#pragma once

#include <barrier>
#include <thread>
#include <vector>

#include "abi/export.h"

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __launch_bounds__(...)

namespace tsfast {

struct Coordinate {
  unsigned x;
};

inline thread_local Coordinate threadIdx, blockIdx;
inline thread_local std::barrier<>* block_barrier;

inline void __syncthreads() { block_barrier->arrive_and_wait(); }

template <class Arguments>
void launch(void (*kernel)(Arguments), Index blocks, int threads, Index /*stream*/,
            const Arguments& arguments) {
  std::barrier<> barrier(threads);
  std::vector<std::jthread> running;
  for (int thread = 0; thread < threads; ++thread) {
    running.emplace_back([&, thread] {
      threadIdx.x = thread;
      block_barrier = &barrier;
      for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        kernel(arguments);
        __syncthreads();
      }
    });
  }
}

}  // namespace tsfast
