// Runs CUDA kernels on the host: one thread per CUDA thread, a barrier for __syncthreads, and one
// block after another, so that a static variable can stand for shared memory.
#pragma once

#include <barrier>
#include <bit>
#include <cstdint>
#include <thread>
#include <vector>

#include "abi/export.h"

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __launch_bounds__(...)

namespace tsfast {

struct float2 {
  float x, y;
};
struct __half2 {
  _Float16 x, y;
};
struct __nv_bfloat162 {
  std::uint16_t x, y;
};

inline float2 __half22float2(__half2 pair) { return {float(pair.x), float(pair.y)}; }
inline __half2 __floats2half2_rn(float x, float y) { return {_Float16(x), _Float16(y)}; }

inline float2 __bfloat1622float2(__nv_bfloat162 pair) {
  const auto widen = [](std::uint32_t bits) { return std::bit_cast<float>(bits << 16); };
  return {widen(pair.x), widen(pair.y)};
}

inline __nv_bfloat162 __floats2bfloat162_rn(float x, float y) {
  const auto round = [](float value) {
    const auto bits = std::bit_cast<std::uint32_t>(value);
    return std::uint16_t((bits + 0x7fff + (bits >> 16 & 1)) >> 16);
  };
  return {round(x), round(y)};
}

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
