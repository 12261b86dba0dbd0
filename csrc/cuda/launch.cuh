// The only CUDA syntax beyond the kernels' own. The tests' host shim replaces this file.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include <stdexcept>

#include "abi/export.h"

namespace tsfast {

template <class Arguments>
void launch(void (*kernel)(Arguments), Index blocks, int threads, Index stream,
            const Arguments& arguments) {
  if (blocks > 0x7fffffff) throw std::length_error("the input needs more blocks than a grid holds");
  if (blocks == 0) return;
  kernel<<<unsigned(blocks), threads, 0, reinterpret_cast<cudaStream_t>(stream)>>>(arguments);
  const cudaError_t status = cudaGetLastError();
  if (status != cudaSuccess) throw std::runtime_error(cudaGetErrorString(status));
}

}  // namespace tsfast
