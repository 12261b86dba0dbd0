// All that follows the per-bin product in TFDNet's encoder, on one tile of series in cache:
//   total + gain · dropout(istft(Q + tanh(Fᵀ·Q + b))),  with tanh on each part separately.
// In the planar layout of stft.h the complex F is one real matrix of twice the size. Backward
// saves only Q and computes the tanh again.
#include <stdexcept>

#include "bins.h"
#include "lowrank.h"
#include "norm.h"
#include "simd/parallel.h"
#include "simd/random.h"
#include "stft.h"

namespace tsfast {
namespace {

// The feed-forward on planar rows, of which there are two for each bin.
class FrequencyLayer {
 public:
  FrequencyLayer(const float* weight, const float* bias, const Framing& framing)
      : rows(2 * framing.bins()),
        frames(framing.frames),
        band(std::max<Index>(4, 128 / rows / 4 * 4)),
        matrix_(rows * rows),
        bias_(bias) {
    for (Index m = 0; m < rows; m += 2) {
      for (Index p = 0; p < rows; p += 2) {
        const float* w = weight + m / 2 * rows + p;
        matrix_[p * rows + m] = matrix_[(p + 1) * rows + m + 1] = w[0];
        matrix_[(p + 1) * rows + m] = w[1];
        matrix_[p * rows + m + 1] = -w[1];
      }
    }
  }

  Rows<float> planar(Vec* data) const { return {floats(data), frames * kLanes}; }

  // Calls use(i, tanh(Fᵀ·q + b)[i]) for every element, a band of frames that fits L1 at a time.
  template <class Use>
  TSFAST_INLINE void activate(Vec* q, Vec* work, Use use) const {
    for (Index first = 0; first < frames; first += band) {
      const Index count = std::min(band, frames - first);
      gemm({rows, count * kLanes, rows}, {matrix_, rows, 1}, planar(q + first),
           {floats(work), band * kLanes}, Write::Assign);
      for (Index row = 0; row < rows; ++row) {
        const float bias = bias_[row];
        for (Index n = 0; n < count; ++n)
          use(row * frames + first + n, tanh(work[row * band + n] + bias));
      }
    }
  }

  void add_adjoint(Vec* grad, Vec* total) const {
    gemm({rows, frames * kLanes, rows}, {matrix_, 1, rows}, planar(grad), planar(total),
         Write::Add);
  }

  const Index rows, frames, band;

 private:
  Scratch<float> matrix_;
  const float* bias_;
};

void blend_forward(DenseIn<5> spec, DenseIn<3> weight, DenseIn<3> bias, In<0> gain, Seed seed,
                   In<3> total, Index n_fft, Index hop, Index length, double rate, Out<3> y) {
  const Framing framing{n_fft, hop, spec.size[3], length};
  const FrequencyLayer layer(weight.data, bias.data, framing);
  const float scale = gain ? *gain.data : 1.f;
  Team(Tile::count_in(y), 50 * framing.size()).run([&](const Share& share) {
    Stft stft(framing);
    Scratch planar(framing.size()), work(layer.rows * layer.band), before(length);
    const Dropout dropout(seed, rate);
    Vec *q = planar, *series = stft.series();
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(y, i);
      load_spectrogram(tile, spec, q);
      layer.activate(q, work, [q](Index at, Vec value) { q[at] += value; });
      stft.inverse(q);
      if (total) tile.load(total, before);
      const Positions starts = Positions::strided(tile.first * length, length);
      for (Index t = 0; t < length; ++t) {
        series[t] = dropout.apply(series[t], starts + t) * scale + (total ? before[t] : Vec{});
      }
      tile.store(series, y);
    }
  });
}

void blend_backward(DenseIn<5> spec, DenseIn<3> weight, DenseIn<3> bias, In<0> gain, Seed seed,
                    In<3> /*total*/, Index n_fft, Index hop, Index length, double rate, In<3> dy,
                    DenseOut<5> dspec, DenseOut<3> dweight, DenseOut<3> dbias, Out<0> dgain) {
  const Framing framing{n_fft, hop, spec.size[3], length};
  const FrequencyLayer layer(weight.data, bias.data, framing);
  const Index rows = layer.rows, frames = layer.frames;
  const float scale = gain ? *gain.data : 1.f;
  const Team team(Tile::count_in(dy), 90 * framing.size());
  Scratch<float> dmatrix(rows * rows);
  const SharedSum matrix_sum(team, dweight ? dmatrix.data() : nullptr, rows * rows),
      bias_sum(team, dbias);
  const double along_gain = sum_over(team, [&](const Share& share) {
    Stft stft(framing);
    Scratch planar(framing.size()), outer(framing.size()), inner(framing.size()),
        work(rows * layer.band);
    const Dropout dropout(seed, rate);
    float *matrix_part = matrix_sum.start(share), *bias_part = bias_sum.start(share);
    Vec *q = planar, *dq = outer, *dh = inner, *series = stft.series();
    double total = 0;
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(dy, i);
      tile.load(dy, series);
      const Positions starts = Positions::strided(tile.first * length, length);
      for (Index t = 0; dropout && t < length; ++t) series[t] *= dropout.factor(starts + t);
      stft.inverse_adjoint(dq);
      load_spectrogram(tile, spec, q);
      Vec along{};
      layer.activate(q, work, [=, &along](Index at, Vec value) {
        along += (q[at] + value) * dq[at];
        dq[at] *= scale;
        dh[at] = dq[at] * (1 - value * value);
      });
      total += sum_lanes(along);
      for (Index row = 0; dbias && row < rows; ++row) {
        bias_part[row] +=
            sum_lanes(sum_steps(frames, [&](Index n) { return dh[row * frames + n]; }));
      }
      if (dweight)
        add_dot_products({rows, rows, frames * kLanes}, layer.planar(dh), layer.planar(q),
                         {matrix_part, rows});
      if (!dspec) continue;
      layer.add_adjoint(dh, dq);
      store_spectrogram(tile, dq, dspec);
    }
    return total;
  });
  matrix_sum.finish();
  bias_sum.finish();
  if (dgain) *dgain.data = along_gain;
  for (Index m = 0; dweight && m < rows; m += 2) {
    for (Index p = 0; p < rows; p += 2) {
      const float *re = dmatrix + p * rows + m, *im = re + rows;
      *dweight.at(m / 2, p / 2, 0) = re[0] + im[1];
      *dweight.at(m / 2, p / 2, 1) = im[0] - re[1];
    }
  }
}

// A flat parameter in the shape that it must have.
template <class T, int Rank>
Dense<T, Rank> shaped(const View<T, 1>& flat, std::array<Index, Rank> size) {
  Dense<T, Rank> view{{flat.data, size}};
  if (view.numel() != flat.size[0])
    throw std::invalid_argument("an encoder weight has the wrong size");
  for (Index axis = Rank - 1, stride = 1; axis >= 0; stride *= size[axis--])
    view.stride[axis] = stride;
  return view;
}

// Every stage of every scale in one call, for small batches without gradients, where a call from
// Python costs more than a stage. Each scale has (kernel, F, b), or with a rank (mix, basis, F, b).
void encode_forward(In<3> x, const std::vector<FlatIn>& weights, DenseIn<1> gains, In<3> total,
                    Index scales, Index rank, Out<3> y) {
  const Index batch = x.size[0], length = x.size[1], channels = x.size[2];
  for (Index scale = 0, each = weights.size() / scales; scale < scales; ++scale) {
    const FlatIn* own = weights.data() + scale * each;
    const Index bins = own[each - 1].size[0] / 2, hop = bins - 1, frames = length / hop + 1;
    const std::array<Index, 5> size{batch, channels, bins, frames, 2};
    const Index count = batch * channels * bins * frames * 2;
    Scratch<float> first(count), second(count);
    const auto input = [&](const float* data) {
      return shaped<const float, 5>({data, {count}}, size);
    };
    const auto output = [&](float* data) { return shaped<float, 5>({data, {count}}, size); };
    analyze_forward(x, 2 * hop, hop, frames, length, false, output(first));
    const auto kernel =
        shaped<const float, 5>(own[each - 3], {rank ? rank : 1, bins, frames, frames, 2});
    if (rank)
      lowrank_product_forward(input(first), shaped<const float, 3>(own[0], {channels, rank, 2}),
                              kernel, true, output(second));
    else
      bin_product_forward(input(first), kernel, {}, true, output(second));
    blend_forward(input(second), shaped<const float, 3>(own[each - 2], {bins, bins, 2}),
                  shaped<const float, 3>(own[each - 1], {bins, 1, 2}),
                  {gains ? gains.at(scale) : nullptr}, {},
                  scale ? In<3>{y.data, y.size, y.stride} : total, 2 * hop, hop, length, 0, y);
  }
}

TSFAST_EXPORT(blend_forward);
TSFAST_EXPORT(blend_backward);
TSFAST_EXPORT(encode_forward);

}  // namespace
}  // namespace tsfast
