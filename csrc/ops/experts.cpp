// A mixture of MLPs: y[t] = Σ_j gate[t, j] · dropout(MLP_expert[t, j](x[t])).
//
// A slot is one choice t·k + j. Slots are sorted by expert and cut into blocks, and a block is
// gathered, run through both layers and scattered while it is in cache. Threads share the slots,
// not the experts, so the load is even however the tokens fall. An expert may get any number of
// rows, so they are the scalar factor of every matmul, and none is padded. The hidden units go a
// chunk at a time, and each chunk's matmuls fetch the weights of the next.
#include <numeric>

#include "activation.h"
#include "indices.h"
#include "simd/gemm.h"
#include "simd/parallel.h"
#include "simd/random.h"

namespace tsfast {
namespace {

using Choices = Dense<const Index, 2>;

constexpr Index kChunk = 128;             // hidden units at a time
constexpr Index kPitch = kChunk + 16;     // of a chunk's copy: an odd number of cache lines
constexpr Index kBlockFloats = 64 << 10;  // of a block's input

// The experts' weights, or their gradients.
template <class T>
struct Layers {
  Dense<T, 3> w1;
  Dense<T, 2> b1;
  Dense<T, 3> w2;
  Dense<T, 2> b2;
  auto fields() { return std::tie(w1, b1, w2, b2); }
};

template <class T>
struct Tokens {
  Dense<T, 2> x, gates;
  auto fields() { return std::tie(x, gates); }
};

struct Routing {
  Choices chosen;
  Seed seed, hidden_seed;
  double rate, hidden_rate;
  Activation activation;
  auto fields() { return std::tie(chosen, seed, hidden_seed, rate, hidden_rate, activation); }
};

// What forward leaves for backward.
template <class T>
struct Kept {
  Dense<T, 2> rows;    // each slot's result before its gate
  Dense<T, 2> hidden;  // the hidden layer before its activation, in sorted order, or empty
  auto fields() { return std::tie(rows, hidden); }
};

struct Experts : Layers<const float> {
  const Index count = w1.size[0], input = w1.size[2], hidden = w1.size[1], output = w2.size[1];
};

struct Part {
  Index expert, first, count;  // `first` counts sorted slots
};

struct Plan {
  std::vector<Index> slots, starts;
  const Index most_rows;
  const Team team;

  Plan(const Choices& chosen, const Experts& experts)
      : slots(chosen.numel()),
        starts(experts.count + 1),
        most_rows(
            std::min(chosen.numel(), std::clamp<Index>(kBlockFloats / experts.input, 96, 288))),
        team(Team(chosen.numel(), experts.hidden * experts.input).uncut()) {
    const Index total = slots.size();
    check_indices("experts", {chosen.data, {total}, {1}}, experts.count);
    for (Index slot = 0; slot < total; ++slot) ++starts[chosen.data[slot] + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    std::vector<Index> next = starts;
    for (Index slot = 0; slot < total; ++slot) slots[next[chosen.data[slot]]++] = slot;
  }

  Index owner(Index sorted_slot) const {
    return std::upper_bound(starts.begin(), starts.end(), sorted_slot) - starts.begin() - 1;
  }

  // A share's slots. A cut near the start of an expert moves there, so that one thread reads it.
  Range range_of(const Share& share) const {
    const auto moved = [&](Index cut) {
      if (cut == Index(slots.size())) return cut;
      const Index before = starts[owner(cut)], after = starts[owner(cut) + 1];
      const Index nearest = cut - before <= after - cut ? before : after;
      return std::abs(nearest - cut) <= 12 ? nearest : cut;
    };
    return {moved(share.begin), moved(share.end)};
  }

  // The block that starts at `first`, among blocks of nearly equal size; empty at the end.
  Part part_at(Index first, Index end) const {
    if (first >= end) return {0, first, 0};
    const Index expert = owner(first), left = std::min(end, starts[expert + 1]) - first;
    return {expert, first, ceil_div(left, ceil_div(left, most_rows))};
  }
};

// A block and some of its hidden units.
struct Chunk {
  Part part;
  Index first, count;
};

// Calls body(chunk, the one after it) over a range of slots.
template <class Body>
void for_chunks(const Plan& plan, Range own, Index hidden, Body body) {
  const auto chunk_at = [=](Part part, Index first) {
    return Chunk{part, first, std::min(kChunk, hidden - first)};
  };
  for (Chunk now = chunk_at(plan.part_at(own.begin, own.end), 0); now.part.count;) {
    const Chunk next = now.first + kChunk < hidden
                           ? chunk_at(now.part, now.first + kChunk)
                           : chunk_at(plan.part_at(now.part.first + now.part.count, own.end), 0);
    body(now, next);
    now = next;
  }
}

// A thread's working memory, and the first layer, which backward may need too.
struct Workspace {
  const Experts& experts;
  Scratch<float> input, weights, units;
  Ahead ahead;

  Workspace(const Experts& experts, Index rows)
      : experts(experts),
        input(rows * experts.input),
        weights(kPitch * round_up(std::max(experts.input, experts.output), kLanes)),
        units(rows * kPitch) {}

  Rows<const float> first_weights(const Chunk& chunk) const {
    return {experts.w1.at(chunk.part.expert, chunk.first), experts.input};
  }
  Rows<const float> second_weights(const Chunk& chunk) const {
    return {experts.w2.at(chunk.part.expert, 0, chunk.first), experts.hidden};
  }

  void expect(const Chunk& chunk) {
    if (chunk.part.count == 0) return;
    ahead.add(first_weights(chunk), chunk.count, experts.input);
    ahead.add(second_weights(chunk), experts.output, chunk.count);
  }

  // The hidden units of the gathered input, without their bias.
  void first_layer(const Chunk& chunk, Rows<float> to) {
    transpose(first_weights(chunk), chunk.count, experts.input, {weights, kPitch});
    gemm({chunk.part.count, chunk.count, experts.input}, {input, experts.input, 1},
         {weights, kPitch}, to, Write::Assign, &ahead);
  }

  // Activates those into `units`. With `grad`, it also takes their gradient back through the
  // activation, and adds its rows to `bias_sum`.
  void activate(const Chunk& chunk, const Index* slots, const Routing& routing,
                Rows<const float> from, float* grad = nullptr, float* bias_sum = nullptr,
                bool fresh = true) {
    const Dropout dropout(routing.hidden_seed, routing.hidden_rate);
    const Index hidden = experts.hidden, rows = chunk.part.count;
    with_activation(routing.activation, [&, to = units.data()](auto kind) {
      for_vectors(chunk.count, [=](Index j, auto lanes) {
        const Vec bias = lanes.load(experts.b1.at(chunk.part.expert, chunk.first + j));
        Vec total = fresh || !bias_sum ? Vec{} : lanes.load(bias_sum + j);
        for (Index row = 0, at = j; row < rows; ++row, at += kPitch) {
          Activated unit = activated<kind()>(lanes.load(from[row] + j) + bias);
          if (dropout) {
            const Vec kept =
                dropout.factor(Positions::consecutive(slots[row] * hidden + chunk.first + j));
            unit = {unit.value * kept, unit.derivative * kept};
          }
          store(to + at, unit.value);
          if (!grad) continue;
          const Vec value = unit.derivative == 0 ? Vec{} : lanes.load(grad + at) * unit.derivative;
          store(grad + at, value);
          total += value;
        }
        if (bias_sum) lanes.store(bias_sum + j, total);
      });
    });
  }
};

void copy_row(const float* from, Index width, float* to) {
  for_vectors(width, [=](Index j, auto lanes) { lanes.store(to + j, lanes.load(from + j)); });
}

void gather(const DenseIn<2>& x, const Index* slots, Index count, Index k, float* to) {
  for (Index i = 0; i < count; ++i) copy_row(x.at(slots[i] / k), x.size[1], to + i * x.size[1]);
}

// The rows that a block's slots stand for, in a tensor with one for every `k` slots.
void expect_rows(const Plan& plan, Part part, const float* data, Index width, Index k,
                 Ahead& ahead) {
  for (Index i = part.first; data && i < part.first + part.count; ++i) {
    ahead.add({data + plan.slots[i] / k * width, width}, 1, width);
  }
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

void moe_mlp_forward(const Tokens<const float>& tokens, const Layers<const float>& layers,
                     const Routing& routing, DenseOut<2> y, const Kept<float>& kept) {
  const Experts experts{layers};
  const Plan plan(routing.chosen, experts);
  const Index k = routing.chosen.size[1], width = experts.output, pitch = round_up(width, kLanes);
  plan.team.run([&](const Share& share) {
    Workspace work(experts, plan.most_rows);
    Scratch<float> output(plan.most_rows * pitch);
    const Dropout dropout(routing.seed, routing.rate);
    for_chunks(plan, plan.range_of(share), experts.hidden, [&](Chunk chunk, Chunk next) {
      const Part part = chunk.part;
      const Index* slots = plan.slots.data() + part.first;
      if (chunk.first == 0) gather(tokens.x, slots, part.count, k, work.input);
      work.ahead.clear();
      work.expect(next);
      if (next.first == 0) {
        expect_rows(plan, next.part, tokens.x.data, experts.input, k, work.ahead);
        expect_rows(plan, part, kept.rows.data, width, 1, work.ahead);
        expect_rows(plan, part, k == 1 ? y.data : nullptr, width, 1, work.ahead);
      }
      const Rows<float> units =
          kept.hidden ? Rows<float>{kept.hidden.at(part.first, chunk.first), experts.hidden}
                      : Rows<float>{work.units, kPitch};
      work.first_layer(chunk, units);
      work.activate(chunk, slots, routing, units);
      transpose(work.second_weights(chunk), width, chunk.count, {work.weights, pitch});
      gemm({part.count, width, chunk.count}, {work.units, kPitch, 1}, {work.weights, pitch},
           {output, pitch}, add_if(chunk.first > 0), &work.ahead);
      for (Index row = 0; next.first == 0 && row < part.count; ++row) {
        const Index at = slots[row] * width;
        const float gate = tokens.gates.data[slots[row]], *from = output + row * pitch;
        for_vectors(width, [=, bias = layers.b2.at(part.expert), rows = kept.rows.data](
                               Index j, auto lanes) {
          const Vec sum = lanes.load(from + j) + lanes.load(bias + j);
          const Vec value = dropout.apply(sum, Positions::consecutive(at + j));
          lanes.store(rows + at + j, value);
          if (k == 1) lanes.store(y.data + at + j, value * gate);
        });
      }
    });
  });
  if (k > 1) sum_choices(kept.rows.data, tokens.gates.data, k, y);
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
  void add(const Gradients& other, Additions& later) const {
    for (int i = 0; i < 4; ++i) later.note(data[i], other.data[i], size[i]);
  }
};

// The gradient of each slot's result, from that of its token, and the gradient of its gate.
void spread_gradient(const Index* slots, Index count, Index k, const DenseIn<2>& gates,
                     const DenseIn<2>& rows, const DenseIn<2>& dy, Dropout dropout, float* to,
                     const DenseOut<2>& dgates) {
  const Index width = dy.size[1];
  for (const Index* slot = slots; slot < slots + count; ++slot, to += width) {
    const Index at = *slot * width;
    const float gate = gates.data[*slot], *from = dy.at(*slot / k);
    const float* result = dgates ? rows.data + at : nullptr;
    Vec along{};
    for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
      const Vec value = lanes.load(from + j);
      if (result) along += value * lanes.load(result + j);
      lanes.store(to + j, dropout.apply(value * gate, Positions::consecutive(at + j)));
    });
    if (result) dgates.data[*slot] = sum_lanes(along);
  }
}

void moe_mlp_backward(const Tokens<const float>& tokens, const Layers<const float>& layers,
                      const Routing& routing, const Kept<const float>& kept, DenseIn<2> dy,
                      const Tokens<float>& dtokens, const Layers<float>& dlayers) {
  const Experts experts{layers};
  const Plan plan(routing.chosen, experts);
  const Index k = routing.chosen.size[1], input = experts.input, hidden = experts.hidden;
  const Index width = experts.output;
  const Gradients all{{dlayers.w1.data, dlayers.b1.data, dlayers.w2.data, dlayers.b2.data},
                      {hidden * input, hidden, hidden * width, width}};
  // A share that takes over an expert from the one before sums into memory of its own.
  Scratch<float> carried((plan.team.size() - 1) * all.total());
  const auto carried_by = [&](int share) {
    return all.placed_in(carried + (share - 1) * all.total());
  };
  Scratch<float> slot_grads(dtokens.x && k > 1 ? routing.chosen.numel() * input : 0);
  const Rows<float> input_grads{dtokens.x && k > 1 ? slot_grads.data() : dtokens.x.data, input};

  plan.team.run([&](const Share& share) {
    Workspace work(experts, plan.most_rows);
    Scratch<float> grad(plan.most_rows * width), unit_grad(plan.most_rows * kPitch),
        back(plan.most_rows * input);
    const Dropout dropout(routing.seed, routing.rate);
    const Range own = plan.range_of(share);
    for_chunks(plan, own, hidden, [&](Chunk chunk, Chunk next) {
      const auto [expert, first, count] = chunk.part;
      const Index* slots = plan.slots.data() + first;
      const bool taken_over = plan.starts[expert] < own.begin;
      const bool fresh = first == std::max(own.begin, plan.starts[expert]);
      const auto [w1_sum, b1_sum, w2_sum, b2_sum] =
          (taken_over ? carried_by(share.number) : all.of(expert)).data;
      if (chunk.first == 0) {
        gather(tokens.x, slots, count, k, work.input);
        spread_gradient(slots, count, k, tokens.gates, kept.rows, dy, dropout, grad, dtokens.gates);
        if (b2_sum && fresh) std::fill_n(b2_sum, width, 0.f);
        for (Index row = 0; b2_sum && row < count; ++row) add_to(b2_sum, grad + row * width, width);
      }

      const Rows<float> dw1_rows{w1_sum ? w1_sum + chunk.first * input : nullptr, input};
      const Rows<float> dw2_rows{w2_sum ? w2_sum + chunk.first : nullptr, hidden};
      const auto saved_units = [&](const Chunk& which) {
        return Rows<const float>{kept.hidden.at(which.part.first, which.first), hidden};
      };
      work.ahead.clear();
      if (kept.hidden) work.ahead.add(saved_units(chunk), count, chunk.count);
      if (w1_sum) work.ahead.add(dw1_rows, chunk.count, input);
      if (w2_sum) work.ahead.add(dw2_rows, width, chunk.count);
      work.expect(next);
      if (next.first == 0) {
        expect_rows(plan, chunk.part, input_grads.data, input, 1, work.ahead);
        expect_rows(plan, next.part, tokens.x.data, input, k, work.ahead);
        expect_rows(plan, next.part, dy.data, width, k, work.ahead);
        expect_rows(plan, next.part, dtokens.gates ? kept.rows.data : nullptr, width, 1,
                    work.ahead);
      }

      const Rows<float> units{work.units, kPitch}, dunits{unit_grad, kPitch};
      if (!kept.hidden) work.first_layer(chunk, units);
      for (Index o = 0; o < width; ++o) {
        copy_row(work.second_weights(chunk)[o], chunk.count, work.weights + o * kPitch);
      }
      gemm({count, chunk.count, width}, {grad, width, 1}, {work.weights, kPitch}, dunits,
           Write::Assign, &work.ahead);
      work.activate(chunk, slots, routing,
                    kept.hidden ? saved_units(chunk) : Rows<const float>(units), unit_grad,
                    b1_sum ? b1_sum + chunk.first : nullptr, fresh);
      if (dtokens.x) {
        gemm({count, input, chunk.count}, {unit_grad, kPitch, 1}, work.first_weights(chunk),
             {back, input}, add_if(chunk.first > 0), &work.ahead);
      }
      if (w1_sum) {
        gemm({chunk.count, input, count}, {unit_grad, 1, kPitch}, {work.input, input}, dw1_rows,
             add_if(!fresh), &work.ahead);
      }
      if (w2_sum) {
        gemm({width, chunk.count, count}, {grad, 1, width}, units, dw2_rows, add_if(!fresh),
             &work.ahead);
      }
      for (Index row = 0; dtokens.x && next.first == 0 && row < count; ++row) {
        copy_row(back + row * input, input, input_grads[slots[row]]);
      }
    });
  });
  Additions additions;
  for (int number = 1; number < plan.team.size(); ++number) {
    const Range own = plan.range_of(plan.team.share(number));
    if (own.begin >= own.end || plan.starts[plan.owner(own.begin)] == own.begin) continue;
    all.of(plan.owner(own.begin)).add(carried_by(number), additions);
  }
  additions.run();
  Team(experts.count, all.total() / kLanes).run([&](const Share& share) {
    for (Index e = share.begin; e < share.end; ++e) {
      if (plan.starts[e] == plan.starts[e + 1]) all.of(e).clear();
    }
  });
  if (dtokens.x && k > 1) sum_choices(slot_grads, nullptr, k, dtokens.x);
}

TSFAST_EXPORT(moe_mlp_forward);
TSFAST_EXPORT(moe_mlp_backward);

}  // namespace
}  // namespace tsfast
