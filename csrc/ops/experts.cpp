// A mixture of MLPs: y[t] = Σ_j weights[t, j] · dropout(MLP_expert[t, j](x[t])). In a gated MLP the
// hidden layer is activation(x · w_gate) times x · w1 + b1.
//
// A slot is one choice t·k + j. Slots are sorted by expert and cut into blocks, and a block is
// gathered, run through both layers and scattered while it is in cache. Threads share the slots,
// not the experts, so the load is even however the tokens fall. An expert may get any number of
// rows, so they are the scalar factor of every matmul, and none is padded. The hidden units go a
// chunk at a time, and each chunk's matmuls fetch the weights of the next.
//
// No slot's result is kept. As in SonicMoE, the gradient of its weight is taken at the hidden
// layer: dy · (w2 · h) = (dy · w2) · h, and backward needs dy · w2 anyway.
#include "experts.h"

#include <optional>

#include "simd/rounded.h"

namespace tsfast::mixture {
namespace {

template <class From, class To>
TSFAST_INLINE void copy_row(From from, Index width, To to) {
  for_vectors(width, [=](Index j, auto lanes) { lanes.store(to + j, lanes.load(from + j)); });
}

// A chunk of the first layer's result, without its bias. The gate lies `apart` floats further on.
template <class T>
struct Sides {
  Rows<T> rows;
  Index apart;
  Rows<T> operator[](Index side) const { return rows.from(0, side * apart); }
  operator Sides<const T>() const { return {rows, apart}; }
};

// A thread's working memory, and the steps that forward and backward share.
struct Workspace {
  const Plan& plan;
  const Tokens<const float>& tokens;
  const Routing& routing;
  const Experts& experts = plan.experts;
  const SlotRows<const Real> x{tokens.x.data, experts.input, routing.chosen.size[1]};
  Scratch<float> input{plan.most_rows * experts.input}, unit_memory{plan.most_rows * kPitch};
  Scratch<float> packed{kPitch * round_up(std::max(experts.input, experts.output), kLanes)};
  const Sides<float> units{{unit_memory, kPitch}, kGate};
  const bool is_cached = tokens.x.numel() + experts.w1.numel() < 1 << 15;
  Ahead ahead{};
  bool rounds = false;  // whether this block's matmuls are in bfloat16
  std::optional<PackedLeft> input_rows{};

  Rows<const Real> first_weights(const Chunk& chunk, Index side) const {
    return {(side ? experts.w_gate : experts.w1).at(chunk.part.expert, chunk.first), experts.input};
  }
  Rows<const Real> second_weights(const Chunk& chunk) const {
    return {experts.w2.at(chunk.part.expert, 0, chunk.first), experts.hidden};
  }

  template <class T>
  Rows<T> saved_rows(const Dense<T, 2>& saved, const Chunk& chunk) const {
    return {saved.at(chunk.part.first, experts.sides * chunk.first), saved.size[1]};
  }
  bool is_saved_narrow(const DenseRealIn<2>& saved, const Chunk& chunk) const {
    return chunk.part.first < plan.saved && !saved.data.is_float();
  }

  // Where a chunk of the first layer lies: among the saved rows if those are float32, or in
  // `units`.
  template <class T, class Float = std::conditional_t<std::is_const_v<T>, const float, float>>
  Sides<Float> saved_part(const Dense<T, 2>& saved, const Chunk& chunk) const {
    if (chunk.part.first >= plan.saved || !saved.data.is_float()) return units;
    return {{saved_rows(saved, chunk).data.template as<float>(), saved.size[1]}, chunk.count};
  }

  const float* bias_of(const Chunk& chunk, Index side) const {
    static constexpr float kZeros[kChunk] = {};
    return experts.b1 && side == 0 ? experts.b1.at(chunk.part.expert, chunk.first) : kZeros;
  }

  // From `units` to saved rows in half precision, or back if those are constant. They include the
  // bias, so that rounding them changes no unit's sign.
  template <class T>
  void exchange(const Chunk& chunk, const Dense<T, 2>& saved) const {
    for (Index row = 0; row < chunk.part.count; ++row) {
      for (Index side = 0; side < experts.sides; ++side) {
        const auto kept = saved_rows(saved, chunk)[row] + side * chunk.count;
        float* own = units[side][row];
        for_vectors(chunk.count, [=, bias = bias_of(chunk, side)](Index j, auto lanes) {
          if constexpr (std::is_const_v<T>) {
            lanes.store(own + j, lanes.load(kept + j) - lanes.load(bias + j));
          } else {
            lanes.store(kept + j, lanes.load(own + j) + lanes.load(bias + j));
          }
        });
      }
    }
  }

  template <class T>
  void expect_rows(Part part, const SlotRows<T>& rows) {
    for (Index i = part.first; rows.data && !is_cached && i < part.first + part.count; ++i) {
      ahead.add({rows[plan.slots[i]], 0}, 1, rows.width);
    }
  }

  void expect(const Chunk& next, const DenseRealIn<2>& saved) {
    if (next.part.count == 0 || is_cached) return;
    for (Index side = 0; side < experts.sides; ++side) {
      ahead.add(first_weights(next, side), next.count, experts.input);
    }
    ahead.add(second_weights(next), experts.output, next.count);
    if (next.first == 0) expect_rows(next.part, x);
    if (next.part.first >= plan.saved) return;
    ahead.add(saved_rows(saved, next), next.part.count, experts.sides * next.count);
  }

  // All that is expected arrives within so many of a chunk's matmuls.
  void pace(const Chunk& chunk, Index matmuls) {
    ahead.spread_over_matmuls(matmuls * chunk.part.count * chunk.count * experts.input >> rounds);
  }

  void gather(Part part) {
    for (Index i = 0; i < part.count; ++i) {
      copy_row(x[plan.slots[part.first + i]], x.width, input + i * x.width);
    }
    const Index narrowest = std::min(experts.input, experts.output);
    rounds = worth_rounding(routing.bfloat16, {part.count, narrowest, experts.hidden});
  }

  // The transpose of some weights, in `packed`. Rounding them first leaves half as much to turn.
  Right transposed(Rows<const Real> weights, Index rows, Index depth, Index pitch) const {
    const Rows<float> to{packed, pitch};
    if (!rounds) {
      transpose(weights, rows, depth, to);
      return {to, false};
    }
    const Index count = ceil_div(depth, 2);
    const Scratch<float> words(kLanes * count), wide(depth);
    for (Index first = 0; first < rows; first += kLanes) {
      for (Index i = 0; i < lanes_at(first, rows); ++i) {
        pair_columns({as_floats(weights[first + i], depth, wide), 0}, 1, depth,
                     {words + i * count, 0});
      }
      transpose({words, count}, lanes_at(first, rows), count, to.from(0, first));
    }
    return {to, true};
  }

  void first_layer(const Chunk& chunk, const Sides<float>& to) {
    const Index count = chunk.part.count, depth = experts.input;
    if (chunk.first == 0) input_rows.emplace(rounds, Scalars{input, depth, 1}, count, depth);
    for (Index side = 0; side < experts.sides; ++side) {
      const Right weights = transposed(first_weights(chunk, side), chunk.count, depth, kPitch);
      gemm({count, chunk.count, depth}, *input_rows, weights, to[side], Write::Assign, &ahead);
    }
  }

  // Writes the hidden layer, times each slot's weight, to units[0]. In backward, `grads` comes with
  // dy · w2 and leaves with the gradients of both sides, and each row adds to `dweights`.
  template <Activation Kind, bool Gated, bool Backward>
  __attribute__((noinline)) void activate_as(const Chunk& chunk, const Sides<const float> from,
                                             float* grads, float* dweights) const {
    const float* bias = bias_of(chunk, 0);
    const Dropout dropout(routing.hidden_seed, routing.hidden_rate);
    for (Index row = 0; row < chunk.part.count; ++row) {
      const Index slot = plan.slots[chunk.part.first + row];
      const Index position = slot * experts.hidden + chunk.first;
      const float weight = tokens.weights.data[slot], *before = from.rows[row];
      float *after = units.rows[row], *grad = Backward ? grads + row * kPitch : nullptr;
      Vec along{};
      for_vectors(chunk.count, [&](Index j, auto lanes) __attribute__((always_inline)) {
        const Vec up = lanes.load(before + j) + lanes.load(bias + j);
        const Activated unit = activated<Kind>(Gated ? lanes.load(before + from.apart + j) : up);
        const Vec kept = dropout ? dropout.factor(Positions::consecutive(position + j)) : splat(1);
        const Vec value = (Gated ? unit.value * up : unit.value) * kept;
        store(after + j, value * weight);
        if constexpr (Backward) {
          const Vec incoming = lanes.load(grad + j), scaled = incoming * kept * weight;
          along += incoming * value;
          store(grad + j, Gated ? scaled * unit.value : chained<Kind>(scaled, unit.derivative));
          if (Gated) store(grad + kGate + j, chained<Kind>(scaled * up, unit.derivative));
        }
      });
      if (Backward && dweights) dweights[slot] += sum_lanes(along);
    }
  }

  template <bool Backward>
  void activate(const Chunk& chunk, const Sides<const float>& from, float* grads = nullptr,
                float* dweights = nullptr) const {
    with_activation(routing.activation, [&](auto kind) {
      experts.w_gate ? activate_as<kind(), true, Backward>(chunk, from, grads, dweights)
                     : activate_as<kind(), false, Backward>(chunk, from, grads, dweights);
    });
  }
};

void moe_mlp_forward(const Tokens<const float>& tokens,
                     const Layers<const float, const Real>& layers, const Routing& routing,
                     DenseRealOut<2> y, DenseRealOut<2> saved, Dense<Index, 1> order) {
  const Experts experts{layers};
  sort_slots(routing.chosen, experts.count, order);
  const Plan plan{experts, routing.chosen.numel(), order.data, saved ? saved.size[0] : 0,
                  routing.bfloat16};
  const Index width = experts.output, pitch = round_up(width, kLanes);
  const TokenSum sum(plan.team, routing.chosen.size[1], y);
  plan.team.run([&](const Share& share) {
    Workspace work{plan, tokens, routing};
    Scratch<float> output(plan.most_rows * pitch);
    const Dropout dropout(routing.seed, routing.rate);
    const SlotRows<Real> results = sum.start(share);
    plan.for_chunks(plan.range_of(share), [&](Chunk chunk, Chunk next) {
      const Part part = chunk.part;
      if (chunk.first == 0) work.gather(part);
      work.ahead.clear();
      work.expect(next, saved);
      if (next.first == 0) work.expect_rows(part, results);
      work.pace(chunk, experts.sides + 1);
      const Sides<float> before = work.saved_part(saved, chunk);
      work.first_layer(chunk, before);
      if (work.is_saved_narrow(saved, chunk)) work.exchange(chunk, saved);
      work.activate<false>(chunk, before);
      const PackedLeft units(work.rounds, {work.unit_memory, kPitch, 1}, part.count, chunk.count);
      const Right second = work.transposed(work.second_weights(chunk), width, chunk.count, pitch);
      gemm({part.count, width, chunk.count}, units, second, {output, pitch},
           add_if(chunk.first > 0), &work.ahead);
      const float* bias = layers.b2 ? layers.b2.at(part.expert) : nullptr;
      for (Index row = 0; next.first == 0 && row < part.count; ++row) {
        const Index slot = plan.slots[part.first + row];
        const float weight = tokens.weights.data[slot], *from = output + row * pitch;
        for_vectors(width, [=, to = results[slot]](Index j, auto lanes) {
          Vec value = lanes.load(from + j);
          if (bias) value += weight * lanes.load(bias + j);
          value = dropout.apply(value, Positions::consecutive(slot * width + j));
          lanes.store(to + j, results.k > 1 ? lanes.load(to + j) + value : value);
        });
      }
    });
  });
  sum.finish();
}

// The gradients of all the experts, or of one.
struct Gradients {
  static constexpr int kCount = 5;
  std::array<float*, kCount> data;  // w1, b1, w2, b2, w_gate; null where not wanted
  std::array<Index, kCount> size;   // for one expert; zero where not wanted

  explicit Gradients(const Layers<float>& all)
      : data{all.w1.data, all.b1.data, all.w2.data, all.b2.data, all.w_gate.data} {
    const auto each = [](const auto& part) { return part ? part.numel() / part.size[0] : 0; };
    size = {each(all.w1), each(all.b1), each(all.w2), each(all.b2), each(all.w_gate)};
  }
  Gradients of(Index expert) const {
    Gradients own = *this;
    for (int i = 0; i < kCount; ++i) own.data[i] += expert * size[i];
    return own;
  }
  Gradients placed_in(float* memory) const {
    Gradients own = *this;
    for (int i = 0; i < kCount; memory += size[i++]) own.data[i] = data[i] ? memory : nullptr;
    return own;
  }
  Index total() const { return std::accumulate(size.begin(), size.end(), Index{}); }
  void clear() const {
    for (int i = 0; i < kCount; ++i) std::fill_n(data[i], size[i], 0.f);
  }
  void add(const Gradients& other, Additions& later) const {
    for (int i = 0; i < kCount; ++i) later.note(data[i], other.data[i], size[i]);
  }
};

// Gathers dy through the dropout. It also takes the gradient of b2, and starts that of each slot's
// weight with b2's share.
void gather_gradient(const Workspace& work, Part part, const SlotRows<const Real>& dy, float* to,
                     float* b2_sum, float* dweights) {
  const Dropout dropout(work.routing.seed, work.routing.rate);
  const float* bias = work.experts.b2 ? work.experts.b2.at(part.expert) : nullptr;
  for (Index row = 0; row < part.count; ++row, to += dy.width) {
    const Index slot = work.plan.slots[part.first + row];
    const float weight = work.tokens.weights.data[slot];
    const Pointer<const Real> from = dy[slot];
    Vec along{};
    for_vectors(dy.width, [&](Index j, auto lanes) __attribute__((always_inline)) {
      const Vec value =
          dropout.apply(lanes.load(from + j), Positions::consecutive(slot * dy.width + j));
      lanes.store(to + j, value);
      if (bias) along += value * lanes.load(bias + j);
      if (b2_sum) lanes.store(b2_sum + j, lanes.load(b2_sum + j) + weight * value);
    });
    if (dweights) dweights[slot] = bias ? sum_lanes(along) : 0;
  }
}

void moe_mlp_backward(const Tokens<const float>& tokens,
                      const Layers<const float, const Real>& layers, const Routing& routing,
                      DenseRealIn<2> saved, Dense<const Index, 1> order, DenseRealIn<2> dy,
                      const Tokens<float>& dtokens, const Layers<float>& dlayers) {
  const Experts experts{layers};
  const Plan plan{experts, routing.chosen.numel(), order.data, saved ? saved.size[0] : 0,
                  routing.bfloat16};
  const Index k = routing.chosen.size[1], input = experts.input, hidden = experts.hidden;
  const Index width = experts.output;
  const Gradients all(dlayers);
  // A share that takes over an expert from the one before sums into memory of its own.
  Scratch<float> carried((plan.team.size() - 1) * all.total());
  const auto carried_by = [&](int share) {
    return all.placed_in(carried + (share - 1) * all.total());
  };
  const TokenSum input_sum(plan.team, k, dtokens.x);
  const SlotRows<const Real> incoming{dy.data, width, k};

  plan.team.run([&](const Share& share) {
    Workspace work{plan, tokens, routing};
    Scratch<float> grad(plan.most_rows * width), unit_grad(plan.most_rows * kPitch),
        back(plan.most_rows * input);
    const SlotRows<Real> dx = input_sum.start(share);
    const Range own = plan.range_of(share);
    std::optional<PackedLeft> grad_rows,
        grad_columns;  // factors that serve all of a block's chunks
    std::optional<PackedRight> inputs;
    plan.for_chunks(own, [&](Chunk chunk, Chunk next) {
      const auto [expert, first, count] = chunk.part;
      const bool taken_over = plan.starts[expert] < own.begin;
      const bool fresh = first == std::max(own.begin, plan.starts[expert]);
      const auto [w1_sum, b1_sum, w2_sum, b2_sum, gate_sum] =
          (taken_over ? carried_by(share.number) : all.of(expert)).data;
      if (chunk.first == 0) {
        if (b1_sum && fresh) std::fill_n(b1_sum, hidden, 0.f);
        if (b2_sum && fresh) std::fill_n(b2_sum, width, 0.f);
        work.gather(chunk.part);
        gather_gradient(work, chunk.part, incoming, grad, b2_sum, dtokens.weights.data);
        grad_rows.emplace(work.rounds, Scalars{grad, width, 1}, count, width);
        if (w2_sum) grad_columns.emplace(work.rounds, Scalars{grad, 1, width}, width, count);
        if (w1_sum || gate_sum)
          inputs.emplace(work.rounds, Rows<float>{work.input, input}, count, input);
      }

      const Sides<const float> before = work.saved_part(saved, chunk);
      const bool is_saved = first < plan.saved;
      float* const side_sums[] = {w1_sum, gate_sum};
      work.ahead.clear();
      for (float* sum : side_sums) {
        if (sum) work.ahead.add({sum + chunk.first * input, input}, chunk.count, input);
      }
      if (w2_sum) work.ahead.add({w2_sum + chunk.first, hidden}, width, chunk.count);
      work.expect(next, saved);
      if (next.first == 0) {
        work.expect_rows(chunk.part, dx);
        work.expect_rows(next.part, incoming);
      }

      work.pace(chunk, 2 * experts.sides + 1);
      if (!is_saved) work.first_layer(chunk, work.units);
      for (Index o = 0; o < width; ++o) {
        copy_row(work.second_weights(chunk)[o], chunk.count, work.packed + o * kPitch);
      }
      gemm({count, chunk.count, width}, *grad_rows,
           PackedRight(work.rounds, {work.packed, kPitch}, width, chunk.count), {unit_grad, kPitch},
           Write::Assign, &work.ahead);
      if (work.is_saved_narrow(saved, chunk)) work.exchange(chunk, saved);
      work.activate<true>(chunk, before, unit_grad, dtokens.weights.data);
      for (Index row = 0; b1_sum && row < count; ++row) {
        add_to(b1_sum + chunk.first, unit_grad + row * kPitch, chunk.count);
      }
      for (Index side = 0; side < experts.sides; ++side) {
        const float* dside = unit_grad + side * kGate;
        if (dx.data) {
          const float* matrix =
              as_floats(work.first_weights(chunk, side).data, chunk.count * input, work.packed);
          gemm(work.rounds, {count, input, chunk.count}, {dside, kPitch, 1}, {matrix, input},
               {back, input}, add_if(chunk.first + side > 0), &work.ahead);
        }
        if (side_sums[side]) {
          gemm({chunk.count, input, count},
               PackedLeft(work.rounds, {dside, 1, kPitch}, chunk.count, count), *inputs,
               {side_sums[side] + chunk.first * input, input}, add_if(!fresh), &work.ahead);
        }
      }
      if (w2_sum) {
        gemm({width, chunk.count, count}, *grad_columns,
             PackedRight(work.rounds, work.units.rows, count, chunk.count),
             {w2_sum + chunk.first, hidden}, add_if(!fresh), &work.ahead);
      }
      for (Index row = 0; dx.data && next.first == 0 && row < count; ++row) {
        const Pointer<Real> to = dx[plan.slots[first + row]];
        const float* from = back + row * input;
        dx.k > 1 ? add_to(to.as<float>(), from, input) : copy_row(from, input, to);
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
  input_sum.finish();
}

TSFAST_EXPORT(moe_mlp_forward);
TSFAST_EXPORT(moe_mlp_backward);

}  // namespace
}  // namespace tsfast::mixture
