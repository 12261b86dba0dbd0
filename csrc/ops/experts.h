// The arguments of experts.cpp, and how its slots are sorted, cut into blocks and summed again.
#pragma once

#include <numeric>

#include "activation.h"
#include "indices.h"
#include "simd/parallel.h"
#include "simd/random.h"
#include "simd/tile.h"

namespace tsfast::mixture {

using Choices = Dense<const Index, 2>;

constexpr Index kChunk = 128;             // columns of the first layer at a time
constexpr Index kGate = kChunk / 2;       // in a gated chunk, the column at which the gate starts
constexpr Index kPitch = kChunk + 16;     // of a chunk's copy: an odd number of cache lines
constexpr Index kBlockFloats = 64 << 10;  // of a block's input

// The experts' weights, or their gradients. Only w1 and w2 are required.
template <class T, class Matrix = T>
struct Layers {
  Dense<Matrix, 3> w1;
  Dense<T, 2> b1;
  Dense<Matrix, 3> w2;
  Dense<T, 2> b2;
  Dense<Matrix, 3> w_gate;
  auto fields() { return std::tie(w1, b1, w2, b2, w_gate); }
};

template <class T>
struct Tokens {
  Dense<RealAs<T>, 2> x;
  Dense<T, 2> weights;
  auto fields() { return std::tie(x, weights); }
};

struct Routing {
  Choices chosen;
  Seed seed, hidden_seed;
  double rate, hidden_rate;
  Activation activation;
  bool bfloat16;
  auto fields() {
    return std::tie(chosen, seed, hidden_seed, rate, hidden_rate, activation, bfloat16);
  }
};

// The first layer has one side, w1, or with w_gate two.
struct Experts : Layers<const float, const Real> {
  const Index count = w1.size[0], input = w1.size[2], hidden = w1.size[1], output = w2.size[1];
  const Index sides = w_gate ? 2 : 1;
};

// Writes the slots in order of their experts, and then the place at which each expert starts.
inline void sort_slots(const Choices& chosen, Index experts, const Dense<Index, 1>& order) {
  const Index total = chosen.numel();
  check_indices("experts", {chosen.data, {total}, {1}}, experts);
  Index* starts = order.data + total;
  std::fill(starts, order.data + order.size[0], 0);
  for (Index slot = 0; slot < total; ++slot) ++starts[chosen.data[slot] + 1];
  std::partial_sum(starts, starts + experts + 1, starts);
  std::vector<Index> next(starts, starts + experts);
  for (Index slot = 0; slot < total; ++slot) order.data[next[chosen.data[slot]]++] = slot;
}

struct Part {
  Index expert, first, count;  // `first` counts sorted slots
};

// A block and some of its hidden units.
struct Chunk {
  Part part;
  Index first, count;
};

struct Plan {
  const Experts& experts;
  const Index total;
  const Index* const slots;
  const Index saved;  // so many sorted slots keep their first layer for backward
  const bool bfloat16;
  const Index* const starts = slots + total;
  const Index most_rows =
      std::min(total, std::clamp<Index>((kBlockFloats << bfloat16) / experts.input, 96, 288));
  const Team team = Team(total, experts.sides* experts.hidden* experts.input).uncut();

  Index owner(Index sorted_slot) const {
    return std::upper_bound(starts, starts + experts.count, sorted_slot) - starts - 1;
  }

  // A share's slots. A cut near the start of an expert moves there, so that one thread reads it.
  Range range_of(const Share& share) const {
    const auto moved = [&](Index cut) {
      if (cut == total) return cut;
      const Index before = starts[owner(cut)], after = starts[owner(cut) + 1];
      const Index nearest = cut - before <= after - cut ? before : after;
      return std::abs(nearest - cut) <= 12 ? nearest : cut;
    };
    return {moved(share.begin), moved(share.end)};
  }

  // The block that starts at `first`, among blocks of nearly equal size; empty at the end.
  Part part_at(Index first, Index end) const {
    if (first >= end) return {0, first, 0};
    if (first < saved) end = std::min(end, saved);
    const Index expert = owner(first), left = std::min(end, starts[expert + 1]) - first;
    return {expert, first, ceil_div(left, ceil_div(left, most_rows))};
  }

  // Calls body(chunk, the one after it) over a range of slots.
  template <class Body>
  void for_chunks(Range own, Body body) const {
    const Index hidden = experts.hidden, step = kChunk / experts.sides;
    const auto chunk_at = [=](Part part, Index first) {
      return Chunk{part, first, std::min(step, hidden - first)};
    };
    for (Chunk now = chunk_at(part_at(own.begin, own.end), 0); now.part.count;) {
      const Chunk next = now.first + step < hidden
                             ? chunk_at(now.part, now.first + step)
                             : chunk_at(part_at(now.part.first + now.part.count, own.end), 0);
      body(now, next);
      now = next;
    }
  }
};

// A tensor with one row for every `k` slots.
template <class T>
struct SlotRows {
  Pointer<T> data;
  Index width, k;
  Pointer<T> operator[](Index slot) const {
    return data + (k <= 2 ? slot >> (k - 1) : slot / k) * width;
  }
};

// Sums each token's k rows, in float32. With up to k shares, each adds into its own copy of the
// result. With more, each slot has a row of its own, which takes less memory than those copies.
class TokenSum {
 public:
  TokenSum(const Team& team, Index k, const DenseRealOut<2>& total)
      : total_(total),
        k_(k),
        adds_(total && k > 1 && team.size() <= k),
        rows_(k == 1 || is_in_place() ? 0 : (adds_ ? 1 : k) * total.numel()),
        copies_(team,
                !adds_          ? nullptr
                : is_in_place() ? total.data.as<float>()
                                : rows_.data(),
                total.numel()) {}

  // Each share calls this once. If the rows' `k` exceeds one, they must be added to.
  SlotRows<Real> start(const Share& share) const {
    if (adds_) return {copies_.start(share), total_.size[1], k_};
    return {k_ > 1 && total_ ? Pointer<Real>(rows_) : total_.data, total_.size[1], 1};
  }

  void finish() const {
    copies_.finish();
    if (k_ == 1 || !total_ || is_in_place()) return;
    const Index width = total_.size[1], terms = adds_ ? 1 : k_;
    Team(total_.size[0], terms * (width / kLanes + 4)).run([&](const Share& share) {
      for (Index t = share.begin; t < share.end; ++t) {
        float* sum = rows_ + t * terms * width;
        for (Index j = 1; j < terms; ++j) add_to(sum, sum + j * width, width);
        convert(sum, width, total_.at(t));
      }
    });
  }

 private:
  bool is_in_place() const { return adds_ && total_.data.is_float(); }

  const DenseRealOut<2> total_;
  const Index k_;
  const bool adds_;
  const Scratch<float> rows_;
  const SharedSum copies_;
};

}  // namespace tsfast::mixture
