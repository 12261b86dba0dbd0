// Runs CUDA kernels on the host: one thread per CUDA thread, a barrier for __syncthreads, and one
// block after another, so that a static variable can stand for shared memory.
#pragma once

#include <atomic>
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

inline thread_local Index own_flops;
inline std::atomic<Index> flops;
inline Index last_blocks;

inline void count_flops(int count) { own_flops += count; }

// The blocks and the arithmetic of the last launch.
inline void last_launch(View<Index, 1> work) {
  work.data[0] = last_blocks;
  work.data[1] = flops;
}

TSFAST_EXPORT(last_launch);

template <class Arguments>
void launch(void (*kernel)(Arguments), Index blocks, int threads, Index /*stream*/,
            const Arguments& arguments) {
  last_blocks = blocks;
  flops = 0;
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
      flops += own_flops;
    });
  }
}

}  // namespace tsfast
