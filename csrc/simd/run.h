// A run of consecutive elements of several tensors, as floats, with its dropout mask.
//
// Float32 is read and written where it lies. Half precision and the mask pass through buffers that
// stay in cache, each in a tight loop of its own. The kernel's loop then has no branch in it.
#pragma once

#include "simd/parallel.h"
#include "simd/random.h"

namespace tsfast {

// Fetches element i of a tensor's next run. A run's stages take turns, so without this a core would
// wait for memory in one and leave it idle in the others.
struct Upcoming {
  const char* start;
  Index size;  // of an element

  TSFAST_INLINE void operator()(Index i) const { __builtin_prefetch(start + i * size, 0, 2); }
};

class Run {
 public:
  explicit Run(Index longest, const Seed& seed = {}, double rate = 0)
      : pitch_(round_up(longest, kLanes)), dropout_(seed, rate), numbering_(seed) {}
  ~Run() { select(0, 0); }

  // Moves on to other elements, and stores what was written for the last ones.
  void select(Index first, Index count) {
    for (; pending_ > 0; --pending_) {
      convert(results_[pending_ - 1].buffer, count_, results_[pending_ - 1].to);
    }
    first_ = first, count_ = count, used_ = 0;
  }

  // All three are null for what is absent.
  const float* read(Pointer<const Real> x) {
    if (!x) return nullptr;
    return as_floats(x + first_, count_, x.is_float() ? nullptr : next_buffer());
  }
  float* write(Pointer<Real> y) {
    if (!y) return nullptr;
    if (y.is_float()) return y.as<float>() + first_;
    return (results_[pending_++] = {next_buffer(), y + first_}).buffer;
  }
  const float* mask() { return dropout_ ? draw(next_buffer()) : nullptr; }

  // Calls body(i, lanes, factor) for each vector. Where it can, it draws the mask in the same loop,
  // which suits a body that does little but wait for memory.
  template <class Body>
  void for_masked_vectors(Body body) {
    if (dropout_ && numbering_.is_plain() && !Positions::consecutive(first_ + count_).is_far()) {
      const BitVec first = Positions::consecutive(first_).low;
      for_vectors(count_, [=, dropout = dropout_](Index i, auto lanes) {
        body(i, lanes, dropout.factor({first + std::uint32_t(i), 0}));
      });
    } else {
      for_vectors(count_, [=, factors = mask()](Index i, auto lanes) {
        body(i, lanes, factors ? lanes.load(factors + i) : splat(1.f));
      });
    }
  }

  Upcoming next(Pointer<const Real> x) const {
    if (!x) return {reinterpret_cast<const char*>(this), 0};
    const Index size = x.is_float() ? 4 : 2;
    return {static_cast<const char*>(x.base) + (x.offset + first_ + count_) * size, size};
  }

  Index count() const { return count_; }

 private:
  static constexpr int kBuffers = 6;

  float* next_buffer() { return memory_ + used_++ * pitch_; }

  __attribute__((noinline)) const float* draw(float* factors) const {
    const Dropout dropout = dropout_;
    const Index first = first_, count = count_;
    if (!numbering_.is_plain()) {
      auto* positions = reinterpret_cast<BitVec*>(memory_ + kBuffers * pitch_);
      numbering_.fill(first, ceil_div(count, kLanes), positions);
      for (Index i = 0; i < count; i += kLanes)
        store(factors + i, dropout.factor({*positions++, 0}));
    } else if (!Positions::consecutive(first + count).is_far()) {
      Positions at{Positions::consecutive(first).low, 0};
      for (Index i = 0; i < count; i += kLanes, at.low += kLanes)
        store(factors + i, dropout.factor(at));
    } else {
      for (Index i = 0; i < count; i += kLanes)
        store(factors + i, dropout.factor(Positions::consecutive(first + i)));
    }
    return factors;
  }

  const Index pitch_;
  const Dropout dropout_;
  const Numbering numbering_;
  Scratch<float> memory_{(kBuffers + 1) * pitch_};  // the last holds positions
  struct {
    float* buffer;
    Pointer<Real> to;
  } results_[kBuffers];
  Index first_ = 0, count_ = 0;
  int used_ = 0, pending_ = 0;
};

// `value`, with the elements dropped that a run's mask, which may be null, drops from `i` on.
template <class Lanes>
TSFAST_INLINE Vec masked(Vec value, const float* mask, Index i, Lanes lanes) {
  return mask ? value * lanes.load(mask + i) : value;
}

// Calls body(run) over [0, count), shared among threads. `cost` is per vector.
template <class Body>
void for_elements(Index count, Index cost, const Seed& seed, double rate, Body body) {
  constexpr Index kLongest = 512;
  Team(ceil_div(count, kLanes), cost).run([&](const Share& share) {
    Run run(kLongest, seed, rate);
    const Index end = std::min(share.end * kLanes, count);
    for (Index first = share.begin * kLanes; first < end; first += kLongest) {
      run.select(first, std::min(kLongest, end - first));
      body(run);
    }
  });
}

}  // namespace tsfast
