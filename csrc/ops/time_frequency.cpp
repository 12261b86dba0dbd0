// All that follows the per-bin matmul in TFDNet's encoder, on one tile of series in cache:
//   total + gain · dropout(istft(Q + tanh(Fᵀ·Q + b))).
// Backward saves only Q and computes the tanh again.
#include "time_frequency.h"

#include "moments.h"
#include "simd/rounded.h"

namespace tsfast {
namespace {

constexpr Index kRun = 132;  // the most columns whose derivatives backward holds at once

// Row 1, the imaginary part of the first bin, has no unit.
constexpr Index row_of(Index unit) { return unit ? unit + 1 : 0; }

}  // namespace

FrequencyLayer::FrequencyLayer(const float* weight, const float* bias, Index n_fft, bool bfloat16)
    : units_(n_fft),
      rows_(2 * (n_fft / 2 + 1)),
      band_(std::max<Index>(4, 128 / rows_ / 4 * 4)),
      rounds_(worth_rounding(bfloat16, {units_ / 2, kLanes, rows_})),
      bias_(bias),
      matrix_(units_ * rows_),
      work_(units_ * band_),
      dhidden_(units_ * (kRun + 1)) {
  for (Index unit = 0; unit < units_; ++unit) {
    for (Index m = 0, row = row_of(unit); m < rows_; m += 2) {
      const float* w = weight + m / 2 * rows_ + row / 2 * 2;
      matrix_[unit * rows_ + m] = w[row % 2];
      matrix_[unit * rows_ + m + 1] = row % 2 ? w[0] : -w[1];
    }
  }
}

// Calls use(unit, column, tanh(Fᵀ·q + b)) over the range of columns, a band that fits L1 at a time.
template <class Use>
TSFAST_INLINE void FrequencyLayer::activate(const float* q, Index columns, Range range, Use use) {
  const Index units = units_, band = band_;
  const PackedLeft matrix(rounds_, {matrix_, rows_, 1}, units, rows_);
  Vec* work = work_;
  for (Index first = range.begin; first < range.end; first += band) {
    const Index count = std::min(band, range.end - first);
    gemm_rounding({units, count * kLanes, rows_}, matrix,
                  Rows<const float>{q + first * kLanes, columns * kLanes},
                  {floats(work), band * kLanes}, Write::Assign);
    for (Index unit = 0; unit < units; ++unit) {
      const float bias = bias_[row_of(unit)];
      const float* later = q + (row_of(unit) * columns + first + 2 * band) * kLanes;
      for (Index n = 0; n < count; ++n) {
        prefetch(later + n * kLanes);
        use(unit, first + n, tanh(work[unit * band + n] + bias));
      }
    }
  }
}

void FrequencyLayer::apply(const float* q, Index columns, Vec* z) {
  activate(q, columns, {0, columns}, [=](Index unit, Index n, Vec value) {
    const Index at = row_of(unit) * columns + n;
    z[at] = load(q + at * kLanes) + value;
  });
}

double FrequencyLayer::backward(const float* q, Index columns, float gain, Vec* grad,
                                float* matrix_sum, float* bias_sum, bool to_input) {
  const Index run = round_up(ceil_div(columns, ceil_div(columns, kRun)), 4), pitch = run | 1;
  Vec* dhidden = dhidden_;
  double total = 0;
  for (Index first = 0; first < columns; first += run) {
    const Index count = std::min(run, columns - first);
    Vec along{};
    activate(q, columns, {first, first + count}, [=, &along](Index unit, Index n, Vec value) {
      const Index at = row_of(unit) * columns + n;
      const Vec incoming = grad[at];
      along += (load(q + at * kLanes) + value) * incoming;
      grad[at] = incoming * gain;
      dhidden[unit * pitch + n - first] = incoming * gain * (1 - value * value);
    });
    total += sum_lanes(along);
    for (Index unit = 0; bias_sum && unit < units_; ++unit) {
      bias_sum[row_of(unit)] +=
          sum_lanes(sum_steps(count, [&](Index n) { return dhidden[unit * pitch + n]; }));
    }
    const Rows<const float> hidden{floats(dhidden), pitch * kLanes};
    if (matrix_sum) {
      add_dot_products({rows_, units_, count * kLanes}, {q + first * kLanes, columns * kLanes},
                       hidden, {matrix_sum, units_});
    }
    if (!to_input) continue;
    gemm(rounds_, {rows_, count * kLanes, units_}, {matrix_, 1, rows_}, hidden,
         {floats(grad + first), columns * kLanes}, Write::Add);
  }
  return total;
}

FrequencySums::FrequencySums(const Team& team, Index n_fft, DenseOut<3> dweight, DenseOut<3> dbias)
    : units_(n_fft),
      rows_(2 * (n_fft / 2 + 1)),
      dweight_(dweight),
      memory_(rows_ * units_),
      matrix(team, dweight ? memory_.data() : nullptr, rows_ * units_),
      bias(team, dbias) {}

void FrequencySums::finish() const {
  matrix.finish();
  bias.finish();
  clear(dweight_.data, dweight_.numel());
  for (Index m = 0; dweight_ && m < rows_; m += 2) {
    for (Index unit = 0; unit < units_; ++unit) {
      const float re = memory_[m * units_ + unit], im = memory_[(m + 1) * units_ + unit];
      const Index row = row_of(unit);
      float* to = dweight_.at(m / 2, row / 2);
      to[0] += row % 2 ? im : re;
      to[1] += row % 2 ? re : -im;
    }
  }
}

// The mask runs over [B, C, L], and a tile's series are evenly spaced in it.
Positions Blend::starts(const Tile& tile) const {
  const auto start = [&](int lane) {
    return (tile.batch[lane] * channels + tile.channel[lane]) * length;
  };
  return Positions::strided(start(0), tile.count > 1 ? start(1) - start(0) : 0);
}

void Blend::store(const Tile& tile, Vec* series, const RealIn<3>& total,
                  const RealOut<3>& y) const {
  Scratch before(length);
  if (total) tile.load(total, before);
  const Blend own = *this;  // a copy stays in registers
  const Positions first = starts(tile);
  for (Index t = 0; t < own.length; ++t) {
    series[t] = own.dropout.apply(series[t], first + t) * own.gain + (total ? before[t] : Vec{});
  }
  tile.store(series, y);
}

void Blend::load_gradient(const Tile& tile, const RealIn<3>& dy, Vec* series) const {
  tile.load(dy, series);
  const Blend own = *this;
  const Positions first = starts(tile);
  for (Index t = 0; own.dropout && t < own.length; ++t) series[t] *= own.dropout.factor(first + t);
}

namespace {

struct BlendOptions {
  Seed seed;
  RealIn<3> total;
  Index n_fft, hop, length;
  double rate;
  auto fields() { return std::tie(seed, total, n_fft, hop, length, rate); }
};

void frequency_feed_forward_forward(DenseIn<5> spec, const BlendWeights<const float>& weights,
                                    const BlendOptions& options, RealOut<3> y) {
  const Framing framing{options.n_fft, options.hop, spec.size[3], options.length};
  const Blend blend(weights.gain, options.seed, options.rate, y);
  Team(Tile::count_in(y), 50 * framing.size()).run([&](const Share& share) {
    Stft stft(framing);
    FrequencyLayer layer(weights.weight.data, weights.bias.data, framing.n_fft, false);
    Scratch q(framing.size());
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(y, i);
      load_spectrogram(tile, spec, q);
      layer.apply(floats(q), framing.frames, q);
      stft.inverse({q});
      blend.store(tile, stft.series(), options.total, y);
    }
  });
}

void frequency_feed_forward_backward(DenseIn<5> spec, const BlendWeights<const float>& weights,
                                     const BlendOptions& options, RealIn<3> dy, DenseOut<5> dspec,
                                     const BlendWeights<float>& dweights) {
  const Framing framing{options.n_fft, options.hop, spec.size[3], options.length};
  const Blend blend(weights.gain, options.seed, options.rate, dy);
  const Team team(Tile::count_in(dy), 90 * framing.size());
  const FrequencySums sums(team, framing.n_fft, dweights.weight, dweights.bias);
  const double along_gain = sum_over(team, [&](const Share& share) {
    Stft stft(framing);
    FrequencyLayer layer(weights.weight.data, weights.bias.data, framing.n_fft, false);
    Scratch q(framing.size()), grad(framing.size());
    float *matrix_part = sums.matrix.start(share), *bias_part = sums.bias.start(share);
    double along = 0;
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(dy, i);
      blend.load_gradient(tile, dy, stft.series());
      stft.inverse_adjoint({grad});
      load_spectrogram(tile, spec, q);
      along += layer.backward(floats(q), framing.frames, blend.gain, grad, matrix_part, bias_part,
                              bool(dspec));
      if (dspec) store_spectrogram(tile, grad, dspec);
    }
    return along;
  });
  sums.finish();
  if (dweights.gain) *dweights.gain.data = along_gain;
}

TSFAST_EXPORT(frequency_feed_forward_forward);
TSFAST_EXPORT(frequency_feed_forward_backward);

}  // namespace
}  // namespace tsfast
