// One scale of TFDNet's encoder in a single pass, for many series that share their kernels: STFT,
// the gates if there are any, the per-bin matmul, the feed-forward, the inverse STFT and the
// blend.
//
// A block of series stays in the vector lanes throughout, so no spectrogram is transposed or goes
// to memory, apart from the matmul Q, which backward reads.
#include <stdexcept>

#include "time_frequency_products.h"

namespace tsfast {
namespace {

// Calls body(bin, term) for each of a block's matmuls, and before it expect(…) for the next one.
// The body runs at least so many real `matmuls`.
template <class Expect, class Body>
void for_products(const Blocking& blocks, Index matmuls, Ahead& ahead, Expect expect, Body body) {
  for (Index i = 0, count = blocks.framing.bins() * blocks.terms; i < count; ++i) {
    ahead.clear();
    if (i + 1 < count) expect((i + 1) / blocks.terms, (i + 1) % blocks.terms);
    ahead.spread_over_matmuls(matmuls * blocks.lanes * blocks.framing.frames *
                              blocks.framing.frames);
    body(i / blocks.terms, i % blocks.terms);
  }
}

// The inputs of the per-bin matmul, or their gradients.
template <class T>
struct Scale {
  View<RealAs<T>, 3> x;
  Dense<T, 5> kernel;
  Dense<T, 4> gate;
  auto fields() { return std::tie(x, kernel, gate); }
};

struct ScaleOptions {
  Seed gate_seed, seed;
  RealIn<3> total;
  Index n_fft, hop;
  double rate;
  Index lanes;
  bool bfloat16;
  auto fields() { return std::tie(gate_seed, seed, total, n_fft, hop, rate, lanes, bfloat16); }
};

// `saved` is [blocks, planar values, lanes], or empty.
void whole_scale_forward(const Scale<const float>& in, const BlendWeights<const float>& weights,
                         const ScaleOptions& options, RealOut<3> y, DenseOut<3> saved) {
  const Blocking blocks(in.x, in.kernel, bool(in.gate), options.n_fft, options.hop, options.lanes,
                        options.bfloat16);
  const Framing& framing = blocks.framing;
  const Blend blend(weights.gain, options.seed, options.rate, in.x);
  const GateMatrix gate_matrix(in.gate);
  blocks.team().run([&](const Share& share) {
    Stft stft(framing);
    Product product(in.kernel, blocks);
    Gates gates(blocks, gate_matrix, {options.gate_seed, options.rate});
    FrequencyLayer layer(weights.weight.data, weights.bias.data, framing.n_fft, options.bfloat16);
    Scratch planar(blocks.size()), unsaved(saved ? 0 : blocks.size());
    Scratch ungated(in.gate ? blocks.size() / framing.bins() : 0);
    Ahead ahead;
    for (Index block = share.begin; block < share.end; ++block) {
      const Index which = block / blocks.per_kernel, vectors = blocks.vectors(block);
      const Index row = framing.frames * vectors;
      blocks.transform(stft, in.x, block, planar);
      if (in.gate) gates.measure(block, planar);
      float* q = saved ? saved.at(block) : floats(unsaved);
      const auto expect = [&](Index m, Index k) {
        product.expect(which + k, m, ahead);
        if (k == 0) ahead.add({q + 2 * m * row * kLanes, kLanes}, 2 * row, kLanes);
      };
      for_products(blocks, 2, ahead, expect, [&](Index m, Index k) {
        float* to = q + 2 * m * row * kLanes;
        product.apply(which + k, m, planar + 2 * m * row, vectors, blocks.is_real(m), false,
                      in.gate ? floats(ungated) : to, ahead);
        if (in.gate) gates.scale(k, ungated, to, k > 0);
      });
      std::fill(q + framing.size() * vectors * kLanes, q + blocks.size() * kLanes, 0.f);
      layer.apply(q, row, planar);
      for (Index v = 0; v < vectors; ++v) {
        const Tile tile = blocks.tile(block, v);
        stft.ahead.clear();
        tile.expect(options.total, stft.ahead);
        tile.expect(y, stft.ahead);
        stft.inverse({planar + v, vectors});
        blend.store(tile, stft.series(), options.total, y);
      }
    }
  });
}

// One thread's way back from a block's Q to its series, kernels and gates.
class ProductBackward {
 public:
  ProductBackward(const Blocking& blocks, const DenseIn<5>& kernel, Gates* gates, bool to_kernel,
                  bool to_gates, bool to_input)
      : gradient(blocks, to_kernel),
        blocks_(blocks),
        product_(kernel, blocks),
        gates_(gates),
        to_kernel_(to_kernel),
        through_gates_(gates && (to_gates || to_input)),
        to_input_(to_input),
        work_(blocks.size() / blocks.framing.bins()),
        sum_(gates && to_input ? blocks.size() / blocks.framing.bins() : 0) {}

  // Turns `grad` from Q's gradient into that of `planar`, if that is wanted.
  void run(Index block, const Vec* planar, Vec* grad, Write write) {
    const Index which = block / blocks_.per_kernel, vectors = blocks_.vectors(block);
    const Index size = 2 * blocks_.framing.frames * vectors;
    const bool adjoint = to_input_ || through_gates_;
    const auto expect = [&](Index m, Index k) {
      if (to_kernel_) gradient.expect(k, m, ahead_);
      if (adjoint) product_.expect(which + k, m, ahead_);
    };
    for_products(blocks_, 2 * (to_kernel_ + adjoint), ahead_, expect, [&](Index m, Index k) {
      const Vec* x = planar + m * size;
      Vec* g = grad + m * size;
      if (to_kernel_ && gates_) gates_->scale(k, x, floats(work_), false);
      if (to_kernel_) gradient.add(k, m, gates_ ? work_.data() : x, g, vectors, write, ahead_);
      if (adjoint) product_.apply(which + k, m, g, vectors, false, true, floats(work_), ahead_);
      if (through_gates_) gates_->collect(k, x, work_);
      if (to_input_ && gates_) gates_->scale(k, work_, floats(sum_), k > 0);
      if (to_input_ && k + 1 == blocks_.terms) std::copy_n((gates_ ? sum_ : work_).data(), size, g);
    });
  }

  KernelGradient gradient;

 private:
  const Blocking& blocks_;
  Product product_;
  Gates* gates_;
  const bool to_kernel_, through_gates_, to_input_;
  Scratch<> work_, sum_;
  Ahead ahead_;
};

void whole_scale_backward(const Scale<const float>& in, const BlendWeights<const float>& weights,
                          const ScaleOptions& options, DenseIn<3> saved, RealIn<3> dy,
                          const Scale<float>& din, const BlendWeights<float>& dweights) {
  const Blocking blocks(in.x, in.kernel, bool(in.gate), options.n_fft, options.hop, options.lanes,
                        options.bfloat16);
  if (!saved) throw std::logic_error("the forward pass ran without gradients, and saved nothing");
  const Framing& framing = blocks.framing;
  const Blend blend(weights.gain, options.seed, options.rate, in.x);
  const GateMatrix gate_matrix(in.gate);
  const Team team = blocks.team().uncut().summing(2 * in.gate.numel());
  const FrequencySums sums(team, framing.n_fft, dweights.weight, dweights.bias);
  Scratch<float> gate_memory(2 * in.gate.numel());
  const SharedSum gate_sum(team, din.gate ? gate_memory.data() : nullptr, 2 * in.gate.numel());
  // A share that takes over a kernel from the one before sums into memory of its own.
  const Index kernel_size = din.kernel ? blocks.terms * in.kernel.stride[0] : 0;
  Scratch<float> carried((team.size() - 1) * kernel_size);
  const bool beyond_q = din.x || din.kernel || din.gate;

  const double along_gain = sum_over(team, [&](const Share& share) {
    Stft stft(framing);
    Gates gates(blocks, gate_matrix, {options.gate_seed, options.rate});
    ProductBackward product(blocks, in.kernel, in.gate ? &gates : nullptr, bool(din.kernel),
                            bool(din.gate), bool(din.x));
    FrequencyLayer layer(weights.weight.data, weights.bias.data, framing.n_fft, options.bfloat16);
    Scratch grad(blocks.size()), planar(blocks.size());
    float *matrix_part = sums.matrix.start(share), *bias_part = sums.bias.start(share);
    float* gate_part = gate_sum.start(share);
    double along = 0;
    for (Index block = share.begin; block < share.end; ++block) {
      const Index which = block / blocks.per_kernel, opens = which * blocks.per_kernel;
      const Index vectors = blocks.vectors(block), row = framing.frames * vectors;
      for (Index v = 0; v < vectors; ++v) {
        blend.load_gradient(blocks.tile(block, v), dy, stft.series());
        stft.ahead.clear();
        v + 1 < vectors ? blocks.tile(block, v + 1).expect(dy, stft.ahead)
                        : blocks.tile(block, 0).expect(in.x, stft.ahead);
        stft.inverse_adjoint({grad + v, vectors});
      }
      along +=
          layer.backward(saved.at(block), row, blend.gain, grad, matrix_part, bias_part, beyond_q);
      if (!beyond_q) continue;
      if (din.kernel || in.gate) blocks.transform(stft, in.x, block, planar);
      if (in.gate) gates.measure(block, planar);
      product.run(block, planar, grad, add_if(block > std::max(opens, share.begin)));
      if (in.gate) gates.backward(planar, gate_part, din.x ? grad.data() : nullptr);
      for (Index v = 0; din.x && v < vectors; ++v) {
        stft.forward_adjoint({grad + v, vectors});
        blocks.tile(block, v).store(stft.series(), din.x);
      }
      if (din.kernel && block + 1 == std::min(share.end, opens + blocks.per_kernel)) {
        product.gradient.store(opens >= share.begin ? din.kernel.at(which)
                                                    : carried + (share.number - 1) * kernel_size);
      }
    }
    return along;
  });

  Additions additions;
  for (int number = 1; din.kernel && number < team.size(); ++number) {
    const Index first = team.share(number).begin;
    if (first % blocks.per_kernel == 0) continue;
    additions.note(din.kernel.at(first / blocks.per_kernel), carried + (number - 1) * kernel_size,
                   kernel_size);
  }
  additions.run();
  sums.finish();
  gate_sum.finish();
  if (din.gate) gate_matrix.store_gradient(gate_memory, din.gate.data);
  if (dweights.gain) *dweights.gain.data = along_gain;
}

TSFAST_EXPORT(whole_scale_forward);
TSFAST_EXPORT(whole_scale_backward);

}  // namespace
}  // namespace tsfast
