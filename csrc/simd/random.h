// Counter-based dropout. Whether an element is kept is a hash of a seed and the element's row-major
// position, so backward draws the mask again, and it depends on neither threads nor vector width.
// kernels/triton/dropout.py draws the same bits.
#pragma once

#include <vector>

#include "simd/vec.h"

namespace tsfast {

using Seed = View<const Index, 1>;

// One 64-bit position per lane. They rise from the first lane on, by less than 2³¹ in all.
struct Positions {
  BitVec low;
  Index first;  // zero where all are known to be below 2³²

  TSFAST_INLINE Positions operator+(Index step) const {
    return {low + std::uint32_t(step), first + step};
  }

  TSFAST_INLINE static Positions consecutive(Index first) { return strided(first, 1); }

  TSFAST_INLINE static Positions strided(Index first, Index stride) {
    return {(BitVec)lane_numbers() * std::uint32_t(stride) + std::uint32_t(first), first};
  }

  // Nearly all tensors end before this, and their masks take fewer steps.
  TSFAST_INLINE bool is_far() const { return first >> 31; }
  TSFAST_INLINE BitVec high() const {
    return std::uint32_t(first >> 32) - (BitVec)(low < std::uint32_t(first));
  }
};

// Where a kernel's tensor is a transpose or a slice of the one that the mask is defined on. The
// seed then goes on after its key: offset, period, jump, period, jump, ... and the kernel's element
// i has the position offset + Σ jump · ⌊i / period⌋. The first period is one, and all is below 2³².
class Numbering {
 public:
  explicit Numbering(const Seed& seed) : plain_(!seed || seed.size[0] == 1) {
    if (plain_) return;
    offset_ = seed.data[1], step_ = seed.data[3];
    for (Index k = 4; k < seed.size[0]; k += 2) {
      const std::uint32_t period = seed.data[k];
      levels_.push_back({~0ull / period + 1, period, std::uint32_t(seed.data[k + 1])});
    }
  }

  bool is_plain() const { return plain_; }

  // From one element of a row to the next.
  std::uint32_t step() const { return step_; }

  // The positions of so many vectors of consecutive elements, unless the numbering is plain.
  void fill(Index first, Index vectors, BitVec* __restrict positions) const {
    BitVec position = ((BitVec)lane_numbers() + std::uint32_t(first)) * step_ + offset_;
    for (Index i = 0; i < vectors; ++i, position += kLanes * step_) positions[i] = position;
    for (const Level& level : levels_) {
      const std::uint32_t period = level.period, jump = level.jump;
      BitVec periods{};
      for (int lane = 0; lane < kLanes; ++lane) periods[lane] = level.quotient(first + lane);
      BitVec rest = (BitVec)lane_numbers() + std::uint32_t(first) - periods * period;
      BitVec sum = periods * jump;
      for (Index i = 0; i < vectors; ++i) {
        positions[i] += sum;
        rest += kLanes % period;
        sum += kLanes / period * jump + ((BitVec)(rest >= period) & jump);
        rest = rest >= period ? rest - period : rest;
      }
    }
  }

  Positions strided(Index first, Index stride) const {
    if (plain_) return Positions::strided(first, stride);
    Positions result{};
    for (int lane = 0; lane < kLanes; ++lane) result.low[lane] = position(first + lane * stride);
    return result;
  }

 private:
  struct Level {
    std::uint64_t reciprocal;
    std::uint32_t period, jump;

    TSFAST_INLINE std::uint32_t quotient(std::uint32_t i) const {
      return (unsigned __int128)reciprocal * i >> 64;
    }
  };

  TSFAST_INLINE std::uint32_t position(std::uint32_t i) const {
    std::uint32_t sum = offset_ + step_ * i;
    for (const Level& level : levels_) sum += level.jump * level.quotient(i);
    return sum;
  }

  bool plain_;
  std::uint32_t offset_ = 0, step_ = 1;
  std::vector<Level> levels_;
};

class Dropout {
 public:
  // With no seed nothing is dropped.
  Dropout(const Seed& seed, double rate)
      : active_(seed),
        key_(seed ? *seed.data : 0),
        threshold_(std::uint32_t(std::min(rate * 4294967296.0, 4294967295.0))),
        gain_(rate < 1 ? float(1 / (1 - rate)) : 0.f) {}

  explicit operator bool() const { return active_; }

  // 1 / (1 - rate) for the kept elements and 0 for the others.
  TSFAST_INLINE Vec factor(const Positions& at) const {
    // mix(mix(low) ^ high), where mix is fold(scramble(fold(·))) and a fold undoes itself.
    const BitVec inner = scramble(fold(at.low + std::uint32_t(key_)));
    const std::uint32_t key = key_ >> 32;
    BitVec high = BitVec{} + (key ^ key >> 16);
    if (__builtin_expect(at.is_far(), 0)) high = fold(at.high() + key);
    // The last fold decides only where the upper halves are equal, so it can use the threshold's.
    return (scramble(inner ^ high) ^ threshold_ >> 16) >= threshold_ ? splat(gain_) : Vec{};
  }

  TSFAST_INLINE Vec apply(Vec value, const Positions& at) const {
    return active_ ? value * factor(at) : value;
  }

 private:
  // Mix is a bijection with near-ideal avalanche; the constants are those of Wellons' "lowbias32".
  TSFAST_INLINE static BitVec fold(BitVec x) { return x ^ (x >> 16); }
  TSFAST_INLINE static BitVec scramble(BitVec x) {
    x *= 0x7feb352du;
    return (x ^ (x >> 15)) * 0x846ca68bu;
  }

  bool active_;
  std::uint64_t key_;
  std::uint32_t threshold_;
  float gain_;
};

}  // namespace tsfast
