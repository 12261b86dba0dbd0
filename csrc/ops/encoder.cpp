// A whole post-norm Transformer layer in one call, for small batches without gradients, where a
// call from Python costs more than a stage.
#include "encoder.h"

#include "shapes.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

using Weights = std::vector<FlatIn>;

// y = x · wᵀ + b, with the rows in the lanes so that w is read where it lies.
void linear(const float* x, Index rows, Index input, const FlatIn& w, const FlatIn& b, Index output,
            float* y) {
  shaped<2>(w, {output, input});
  shaped<1>(b, {output});
  const Index block = 3 * kLanes;
  Team(ceil_div(rows, block), 3 * input * output).run([&](const Share& share) {
    Scratch<float> from(input * block), to(output * block);
    from.clear();
    for (Index first = share.begin * block; first < share.end * block; first += block) {
      const Index count = std::min(block, rows - first);
      transpose({x + first * input, input}, count, input, {from, block});
      gemm({output, round_up(count, kLanes), input}, {w.data, input, 1}, {from, block}, {to, block},
           Write::Assign);
      transpose({to, block}, output, count, {y + first * output, output});
      for (Index row = first; row < first + count; ++row) add_to(y + row * output, b.data, output);
    }
  });
}

// y = norm(x + update). A LayerNorm has a weight and a bias; a BatchNorm also a mean and a
// variance.
void add_and_normalize(const float* x, const float* update, Index rows, Index dim,
                       const Weights& norm, float eps, float* y) {
  const auto vector = [&](int i) { return shaped<1>(norm.at(i), {dim}); };
  if (norm.size() == 2) {
    return residual_norm_forward(
        {dense<2>(x, {rows, dim}), dense<2>(update, {rows, dim}), vector(0), vector(1)},
        {{}, 0, eps}, dense<2>(y, {rows, dim}));
  }
  for_vectors(dim, [&](Index j, auto lanes) {
    const auto part = [&](int i) { return lanes.load(vector(i).data + j); };
    const Vec scale = part(0) / sqrt(part(3) + eps), bias = part(1), mean = part(2);
    for (Index at = j; at < rows * dim; at += dim) {
      lanes.store(y + at, (lanes.load(x + at) + lanes.load(update + at) - mean) * scale + bias);
    }
  });
}

struct Layer {
  Weights attention;  // the two projections', or empty for the Fourier mixer
  Weights first_norm, mlp, second_norm;
  Index heads;
  Activation activation;
  float first_eps, second_eps;
  auto fields() {
    return std::tie(attention, first_norm, mlp, second_norm, heads, activation, first_eps,
                    second_eps);
  }
};

void encoder_layer_forward(DenseIn<3> x, const Layer& layer, DenseOut<3> y) {
  const auto [batch, tokens, dim] = x.size;
  const Index rows = batch * tokens, hidden = layer.mlp.at(1).size[0];
  Scratch<float> update(rows * dim), middle(rows * dim);
  const float* settled = middle;
  if (layer.attention.empty()) {
    fourier_mix_forward(dense<3>(x.data, x.size), dense<3>(update.data(), x.size));
  } else {
    Scratch<float> qkv(3 * rows * dim);
    linear(x.data, rows, dim, layer.attention.at(0), layer.attention.at(1), 3 * dim, qkv);
    self_attention_forward(dense<3, const float>(qkv, {batch, tokens, 3 * dim}), {}, layer.heads, 0,
                           dense<3>(middle.data(), x.size));
    linear(middle, rows, dim, layer.attention.at(2), layer.attention.at(3), dim, update);
  }
  add_and_normalize(x.data, update, rows, dim, layer.first_norm, layer.first_eps, middle);
  feed_forward_forward(
      dense<3>(settled, {rows, dim, 1}),
      {shaped<2>(layer.mlp[0], {hidden, dim}), layer.mlp[1],
       shaped<2>(layer.mlp.at(2), {dim, hidden}), shaped<1>(layer.mlp.at(3), {dim})},
      {{}, layer.activation, 0}, dense<3>(update.data(), {rows, dim, 1}), {});
  add_and_normalize(middle, update, rows, dim, layer.second_norm, layer.second_eps, y.data);
}

TSFAST_EXPORT(encoder_layer_forward);

}  // namespace
}  // namespace tsfast
