// A mixture of perceptrons: y[t] = Σ_j gate[t, j] · dropout(MLP_expert[t, j](x[t])).
//
// A slot is one choice t·k + j. Slots are sorted by expert and cut into blocks, and a block is
// gathered, run through both layers and scattered while it is in cache. Threads share the blocks
// by their size, not by expert, so the load is even however the tokens fall.
#include <deque>
#include <numeric>

#include "feed_forward.h"
#include "indices.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

using Choices = Dense<const Index, 2>;

struct Plan {
  struct Part {
    Index expert, first, count;  // `first` counts sorted slots
    bool opens;                  // the expert's first block
  };
  std::vector<Index> slots, starts;
  std::vector<Part> blocks;

  Plan(const Choices& experts, Index count) : slots(experts.numel()), starts(count + 1) {
    const Index total = slots.size();
    check_indices("experts", {experts.data, {total}, {1}}, count);
    for (Index slot = 0; slot < total; ++slot) ++starts[experts.data[slot] + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    std::vector<Index> next = starts;
    for (Index slot = 0; slot < total; ++slot) slots[next[experts.data[slot]]++] = slot;
    for (Index e = 0; e < count; ++e) {
      // Blocks of nearly equal size: a last one of a single vector would be bound by loads.
      for (Index first = starts[e], left; (left = starts[e + 1] - first) > 0;) {
        const Index size = round_up(ceil_div(left, ceil_div(left, kBlockRows)), kLanes);
        blocks.push_back({e, first, std::min(size, left), first == starts[e]});
        first += blocks.back().count;
      }
    }
  }

  Team team(Widths widths) const { return {Index(slots.size()), widths.hidden * widths.input}; }

  // The blocks whose middle lies in the share.
  Range blocks_of(const Share& share) const {
    const auto from = [&](Index slot) {
      const auto before = [&](const Part& part) { return part.first + part.count / 2 < slot; };
      return Index(std::partition_point(blocks.begin(), blocks.end(), before) - blocks.begin());
    };
    return {from(share.begin), from(share.end)};
  }
};

struct Experts {
  const DenseIn<3>& w1;
  const DenseIn<2>& b1;
  const DenseIn<3>& w2;
  const DenseIn<2>& b2;

  Widths widths() const { return {w1.size[2], w1.size[1], w2.size[1]}; }
  Perceptron operator[](Index e) const { return {w1.at(e), b1.at(e), w2.at(e), b2.at(e)}; }
};

void gather(const DenseIn<2>& x, const Index* slots, Index count, Index k, Rows<float> to) {
  for (Index i = 0; i < count; ++i) std::copy_n(x.at(slots[i] / k), x.size[1], to[i]);
}

// y[t] = Σ_j gates[t, j] · rows[t·k + j], with gates of one if there are none.
void sum_choices(const float* rows, const float* gates, Index k, const DenseOut<2>& y) {
  const Index width = y.size[1];
  Team(y.size[0], k * (width / kLanes + 4)).run([&](const Share& share) {
    for (Index t = share.begin; t < share.end; ++t) {
      for_vectors(width, [&](Index i, auto lanes) {
        Vec total{};
        for (Index slot = t * k; slot < (t + 1) * k; ++slot) {
          total += lanes.load(rows + slot * width + i) * (gates ? gates[slot] : 1.f);
        }
        lanes.store(y.at(t, i), total);
      });
    }
  });
}

// `rows` receives each slot's result before its gate.
void mixture_forward(DenseIn<2> x, DenseIn<2> gates, DenseIn<3> w1, DenseIn<2> b1, DenseIn<3> w2,
                     DenseIn<2> b2, Choices chosen, Seed seed, double rate, bool /*save*/,
                     DenseOut<2> y, DenseOut<2> rows, DenseOut<3> saved) {
  const Experts experts{w1, b1, w2, b2};
  const Widths widths = experts.widths();
  const Plan plan(chosen, w1.size[0]);
  const Index k = chosen.size[1], width = widths.output;
  plan.team(widths).run([&](const Share& share) {
    PerceptronRunner runner(widths, Activation::Relu, {{}, 0});
    Scratch<float> input(kBlockRows * widths.input), output(kBlockRows * width);
    const Dropout dropout(seed, rate);
    for (auto [i, end] = plan.blocks_of(share); i < end; ++i) {
      const Plan::Part block = plan.blocks[i];
      const Index* slots = plan.slots.data() + block.first;
      gather(x, slots, block.count, k, {input, widths.input});
      runner.forward(experts[block.expert], {{input, widths.input}, block.count, 0},
                     saved ? saved.at(i) : nullptr, {output, width});
      for (Index row = 0; row < block.count; ++row) {
        const Index at = slots[row] * width;
        const float gate = gates.data[slots[row]], *from = output + row * width;
        for_vectors(width, [&](Index j, auto lanes) {
          const Vec value = dropout.apply(lanes.load(from + j), Positions::consecutive(at + j));
          lanes.store(rows.data + at + j, value);
          if (k == 1) lanes.store(y.data + at + j, value * gate);
        });
      }
    }
  });
  if (k > 1) sum_choices(rows.data, gates.data, k, y);
}

// The four gradients of all the experts, or of one.
struct Gradients {
  std::array<float*, 4> data;  // w1, b1, w2, b2; null where not wanted
  std::array<Index, 4> size;   // for one expert

  Gradients of(Index expert) const {
    Gradients own = *this;
    for (int i = 0; i < 4; ++i) own.data[i] = data[i] ? data[i] + expert * size[i] : nullptr;
    return own;
  }
  Gradients placed_in(float* memory) const {
    Gradients own = *this;
    for (int i = 0; i < 4; memory += size[i++]) own.data[i] = data[i] ? memory : nullptr;
    return own;
  }
  Index total() const { return size[0] + size[1] + size[2] + size[3]; }
  void clear() const {
    for (int i = 0; i < 4; ++i) std::fill_n(data[i], data[i] ? size[i] : 0, 0.f);
  }
  void add(const Gradients& other) const {
    for (int i = 0; i < 4; ++i) add_to(data[i], other.data[i], data[i] ? size[i] : 0);
  }
};

void mixture_backward(DenseIn<2> x, DenseIn<2> gates, DenseIn<3> w1, DenseIn<2> b1, DenseIn<3> w2,
                      DenseIn<2> b2, Choices chosen, Seed seed, double rate, bool /*save*/,
                      DenseIn<2> rows, DenseIn<3> saved, DenseIn<2> dy, DenseOut<2> dx,
                      DenseOut<2> dgates, DenseOut<3> dw1, DenseOut<2> db1, DenseOut<3> dw2,
                      DenseOut<2> db2) {
  const Experts experts{w1, b1, w2, b2};
  const Widths widths = experts.widths();
  const Plan plan(chosen, w1.size[0]);
  const Index k = chosen.size[1], width = widths.output, hidden = widths.hidden;
  const Gradients all{{dw1.data, db1.data, dw2.data, db2.data},
                      {hidden * widths.input, hidden, hidden * width, width}};
  const Team team = plan.team(widths);
  // A share that takes over an expert from the one before sums into memory of its own.
  Scratch<float> carried((team.size() - 1) * all.total());
  const auto carried_by = [&](int share) {
    return all.placed_in(carried + (share - 1) * all.total());
  };
  Scratch<float> slot_grads(dx && k > 1 ? chosen.numel() * widths.input : 0);
  const Rows<float> input_grads{k > 1 ? slot_grads.data() : dx.data, widths.input};

  team.run([&](const Share& share) {
    PerceptronRunner runner(widths, Activation::Relu, {{}, 0});
    Scratch<float> input(kBlockRows * widths.input), grad(kBlockRows * width),
        back(kBlockRows * widths.input), transposed(hidden * width);
    const Dropout dropout(seed, rate);
    const Range own = plan.blocks_of(share);
    Gradients sums{};
    for (Index i = own.begin; i < own.end; ++i) {
      const Plan::Part block = plan.blocks[i];
      const Index* slots = plan.slots.data() + block.first;
      const bool fresh = block.opens || i == own.begin;
      if (fresh) sums = block.opens ? all.of(block.expert) : carried_by(share.number);
      gather(x, slots, block.count, k, {input, widths.input});
      for (Index row = 0; row < block.count; ++row) {
        const Index at = slots[row] * width;
        const float gate = gates.data[slots[row]], *from = dy.at(slots[row] / k);
        float* to = grad + row * width;
        Vec along{};
        for_vectors(width, [&](Index j, auto lanes) {
          const Vec value = lanes.load(from + j);
          if (dgates) along += value * lanes.load(rows.data + at + j);
          lanes.store(to + j, dropout.apply(value * gate, Positions::consecutive(at + j)));
        });
        if (dgates) dgates.data[slots[row]] = sum_lanes(along);
      }
      runner.backward(
          experts[block.expert], {{input, widths.input}, block.count, 0},
          saved ? saved.at(i) : nullptr, {grad, width}, {dx ? back.data() : nullptr, widths.input},
          {sums.data[0], sums.data[1], dw2 ? transposed.data() : nullptr, sums.data[3], fresh});
      for (Index row = 0; dx && row < block.count; ++row) {
        std::copy_n(back + row * widths.input, widths.input, input_grads[slots[row]]);
      }
      if (dw2 && (i + 1 == own.end || plan.blocks[i + 1].opens)) {
        transpose({transposed, width}, hidden, width, {sums.data[2], hidden});
      }
    }
  });
  for (int number = 1; number < team.size(); ++number) {
    const Range own = plan.blocks_of(team.share(number));
    if (own.begin == own.end || plan.blocks[own.begin].opens) continue;
    all.of(plan.blocks[own.begin].expert).add(carried_by(number));
  }
  for (Index e = 0; e < w1.size[0]; ++e) {
    if (plan.starts[e] == plan.starts[e + 1]) all.of(e).clear();
  }
  if (dx && k > 1) sum_choices(slot_grads, nullptr, k, dx);
}

TSFAST_EXPORT(mixture_forward);
TSFAST_EXPORT(mixture_backward);

}  // namespace
}  // namespace tsfast
