// Temporary memory. Blocks return to a pool of their thread, because a fresh one costs page faults.
#pragma once

#include <cstddef>

#include "simd/vec.h"

namespace tsfast {

struct Block {
  void* data;
  std::size_t bytes;
};

Block take_block(std::size_t bytes);
void return_block(Block block);

// `count` uninitialised, vector-aligned elements.
template <class T = Vec>
class Scratch {
 public:
  explicit Scratch(Index count) : count_(count), block_(take_block(count * sizeof(T))) {}
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { return_block(block_); }

  T* data() const { return static_cast<T*>(block_.data); }
  operator T*() const { return data(); }
  void clear() { std::memset(block_.data, 0, count_ * sizeof(T)); }

 private:
  Index count_;
  Block block_;
};

}  // namespace tsfast
