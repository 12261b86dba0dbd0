// Counter-based dropout. Whether an element is kept is a hash of a seed and the element's row-major
// position, so backward draws the mask again, and it depends on neither threads nor vector width.
// kernels/dropout.py draws the same bits.
#pragma once

#include "simd/vec.h"

namespace tsfast {

using Seed = View<const Index, 1>;

// One 64-bit position per lane.
struct Positions {
  BitVec low, high;

  TSFAST_INLINE Positions operator+(BitVec steps) const {
    const BitVec sum = low + steps;
    return {sum, high - (BitVec)(sum < steps)};
  }
  TSFAST_INLINE Positions operator+(std::uint32_t step) const { return *this + (BitVec{} + step); }

  TSFAST_INLINE static Positions consecutive(Index first) {
    const Positions same{BitVec{} + std::uint32_t(first), BitVec{} + std::uint32_t(first >> 32)};
    return same + (BitVec)lane_numbers();
  }

  static Positions strided(Index first, Index stride) {
    Positions result{};
    for (int lane = 0; lane < kLanes; ++lane) {
      result.low[lane] = std::uint32_t(first + lane * stride);
      result.high[lane] = std::uint32_t((first + lane * stride) >> 32);
    }
    return result;
  }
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
    const BitVec bits = fold(scramble(inner ^ fold(at.high + std::uint32_t(key_ >> 32))));
    return bits >= threshold_ ? splat(gain_) : Vec{};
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
