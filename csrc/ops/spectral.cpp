// TimeEmb's spectral modulation, y = irfft((rfft(x) - E)·W + E), with an optional instance norm
// first. A tile of series goes from x to y without leaving L1. Banks are [slots, C, bins], so
// their rows are summed first and transposed into the lanes once. Backward saves only x.
#include <cmath>
#include <deque>
#include <optional>

#include "indices.h"
#include "moments.h"
#include "simd/fft.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

using Banks = std::vector<DenseIn<3>>;
using BankGradients = std::vector<DenseOut<3>>;
using Slots = View<const Index, 2>;

void check_slots(const Banks& banks, const Slots& index) {
  for (std::size_t i = 0; i < banks.size(); ++i) {
    check_indices("index[:, " + std::to_string(i) + "]",
                  {index.at(0, i), {index.size[0]}, {index.stride[0]}}, banks[i].size[0]);
  }
}

// The order of the tiles. With many channels a thread takes a stripe of them through the whole
// batch: it reads only its part of the banks, and it alone adds to their gradients.
struct Stripes {
  static constexpr Index kFewestChannels = 96;  // narrower stripes read memory too thinly
  Index batches, channels;
  bool own_channels;
  Index count;
  Team team;

  // `summed` counts the floats of the banks' gradients. Where a copy of them for each thread would
  // be too much memory, the threads own channels however few.
  Stripes(const In<3>& x, Index tile_cost, Index summed = 0)
      : batches(x.size[0]),
        channels(x.size[2]),
        own_channels(channels >= kFewestChannels * thread_limit ||
                     Team(thread_limit, 1 << 16).summing(summed).size() < thread_limit),
        count(own_channels ? std::clamp<Index>(channels, 1, thread_limit) : Tile::count_in(x)),
        team(own_channels ? Team(count, tile_cost * Tile::count_in(x) / count)
                          : Team(count, tile_cost).summing(summed)) {}

  template <class Body>
  void for_tiles(const Share& share, Body body) const {
    for (Index i = share.begin; i < share.end; ++i) {
      if (!own_channels) {
        body(Tile(batches, {0, channels}, i * kLanes));
        continue;
      }
      const Range stripe{channels * i / count, channels * (i + 1) / count};
      for (Index first = 0; first < batches * (stripe.end - stripe.begin); first += kLanes) {
        body(Tile(batches, stripe, first));
      }
    }
  }
};

// W = rfft(weight) / √L.
std::vector<Complex<float>> filter_of(const DenseIn<1>& weight) {
  RealFft fft(weight.size[0]);
  Scratch series(fft.length), bins(2 * fft.bins);
  for (Index t = 0; t < fft.length; ++t) series[t] = splat(weight.data[t] / std::sqrt(fft.length));
  fft.forward(series, {bins});
  std::vector<Complex<float>> filter(fft.bins);
  for (Index f = 0; f < fft.bins; ++f) filter[f] = {bins[2 * f][0], bins[2 * f + 1][0]};
  return filter;
}

// Where each lane's row starts in each bank.
class BankRows {
 public:
  BankRows(const Banks& banks, const Slots& index)
      : banks_(banks), index_(index), offsets_(banks.size() * kLanes) {}

  void locate(const Tile& tile) {
    count_ = tile.count;
    for (std::size_t i = 0; i < banks_.size(); ++i) {
      for (int lane = 0; lane < count_; ++lane) {
        const float* row = banks_[i].at(*index_.at(tile.batch[lane], i), tile.channel[lane]);
        offsets_[i * kLanes + lane] = row - banks_[i].data;
      }
    }
  }

  void sum(Index bins, Vec* embedding) const {
    const auto read = [&](int lane, Index f, auto lanes) {
      Vec total{};
      for (std::size_t i = 0; i < banks_.size(); ++i) {
        const float* from = banks_[i].data + offsets_[i * kLanes + lane] + f;
        prefetch(from + kLanes * bins);  // the next tile's row
        total += lanes.load(from);
      }
      return total;
    };
    rows_to_lanes(count_, bins, read, [&](Index f, Vec value) { embedding[f] = value; });
  }

  void add(Index bins, const Vec* grad, const std::vector<float*>& totals) const {
    const auto write = [&](int lane, Index f, auto lanes, Vec value) {
      for (std::size_t i = 0; i < totals.size(); ++i) {
        if (!totals[i]) continue;
        float* to = totals[i] + offsets_[i * kLanes + lane] + f;
        prefetch(to + kLanes * bins);
        lanes.store(to, lanes.load(to) + value);
      }
    };
    lanes_to_rows(count_, bins, [&](Index f) { return grad[f]; }, write);
  }

 private:
  const Banks& banks_;
  const Slots& index_;
  std::vector<Index> offsets_;
  int count_ = 0;
};

struct Inputs {
  In<3> x;
  DenseIn<1> weight;
  Banks banks;
  auto fields() { return std::tie(x, weight, banks); }
};

struct Gradients {
  Out<3> x;
  DenseOut<1> weight;
  BankGradients banks;
  auto fields() { return std::tie(x, weight, banks); }
};

template <class T>
struct Statistics {
  View<T, 3> mean, std;
  auto fields() { return std::tie(mean, std); }
};

// Normalises first if there is a `mean` to write.
void norm_spectral_modulate_forward(const Inputs& in, Slots index, float eps, Out<3> y,
                                    const Statistics<float>& found) {
  check_slots(in.banks, index);
  const Index length = in.x.size[1];
  const float ortho = 1 / std::sqrt(length);
  const auto filter = filter_of(in.weight);
  const Stripes stripes(in.x, 50 * length);
  stripes.team.run([&](const Share& share) {
    RealFft fft(length);
    BankRows rows(in.banks, index);
    Scratch values(length), bins(2 * fft.bins), embedding(fft.bins);
    const Spectrum spectrum{bins};
    stripes.for_tiles(share, [&](const Tile& tile) {
      tile.load(in.x, values);
      Vec scale = splat(ortho * ortho);
      if (found.mean) {
        const Moments moments(tile, values, length, eps, true);
        tile.store_one(moments.mean, found.mean);
        tile.store_one(moments.std, found.std);
        scale *= moments.inverse_std;
      }
      fft.forward(values, spectrum);
      rows.locate(tile);
      rows.sum(fft.bins, embedding);
      for (Index f = 0; f < fft.bins; ++f) {
        const Cx invariant{embedding[f] * ortho, Vec{}};
        spectrum.set(f, (spectrum[f] * scale - invariant) * filter[f] + invariant);
      }
      fft.inverse(spectrum, values);
      tile.store(values, y);
    });
  });
}

// The weight's gradient from its spectrum, [bins][2].
void store_weight_gradient(const std::vector<float>& spectrum, const DenseOut<1>& dweight) {
  RealFft fft(dweight.size[0]);
  Scratch series(fft.length), bins(2 * fft.bins);
  for (Index i = 0; i < 2 * fft.bins; ++i) bins[i] = splat(spectrum[i] / fft.length);
  fft.inverse({bins}, series);
  for (Index t = 0; t < fft.length; ++t) dweight.data[t] = series[t][0];
}

template <bool normalize>
void backward(const Inputs& in, Slots index, float eps, In<3> dy,
              const Statistics<const float>& dfound, const Gradients& din) {
  check_slots(in.banks, index);
  const Index length = in.x.size[1], bins = length / 2 + 1;
  const float ortho = 1 / std::sqrt(length);
  const auto filter = filter_of(in.weight);
  Index summed = 0;
  for (const auto& dbank : din.banks) summed += dbank.numel();
  const Stripes stripes(in.x, 80 * length, summed);
  const Team& team = stripes.team;
  std::vector<float> dfilter(2 * bins);
  const SharedSum filter_sum(team, dfilter.data(), 2 * bins);
  std::deque<SharedSum> bank_sums;
  bool any_bank = false;
  for (const auto& dbank : din.banks) {
    bank_sums.emplace_back(stripes.own_channels ? Team(1, 1) : team, dbank);
    any_bank |= bool(dbank);
  }

  team.run([&](const Share& share) {
    RealFft fft(length);
    BankRows rows(in.banks, index);
    Scratch values(length), grad(length), embedding(bins);
    Scratch value_bins(2 * bins), grad_bins(2 * bins), filter_bins(2 * bins);
    const Spectrum input{value_bins}, output{grad_bins}, correlation{filter_bins};
    filter_bins.clear();
    std::vector<float*> bank_parts;
    for (const SharedSum& sum : bank_sums)
      bank_parts.push_back(sum.start(stripes.own_channels ? Share{} : share));

    stripes.for_tiles(share, [&](const Tile& tile) {
      tile.load(dy, grad);
      fft.forward(grad, output);
      rows.locate(tile);
      std::optional<Moments> moments;
      if (din.weight || (din.x && normalize)) {
        tile.load(in.x, values);
        if (normalize) moments.emplace(tile, values, length, eps, true);
      }
      if (din.weight) {
        fft.forward(values, input);
        rows.sum(bins, embedding);
        const Vec scale = moments ? moments->inverse_std * ortho : splat(ortho);
        for (Index f = 0; f < bins; ++f) {
          const Cx varying = input[f] * scale - Cx{embedding[f], Vec{}};
          correlation.set(f, correlation[f] + output[f] * conj(varying));
        }
      }
      if (any_bank) {
        for (Index f = 0; f < bins; ++f) {
          const Vec through = output[f].re * (1 - filter[f].re) - output[f].im * filter[f].im;
          embedding[f] = through * (fft.multiplicity(f) * ortho);
        }
        rows.add(bins, embedding, bank_parts);
      }
      if (!din.x) return;
      for (Index f = 0; f < bins; ++f) output.set(f, output[f] * conj(filter[f]) * (ortho * ortho));
      fft.inverse(output, grad);
      if (moments)
        moments->backward(values, grad, tile.load_one(dfound.mean), tile.load_one(dfound.std));
      tile.store(grad, din.x);
    });
    float* filter_part = filter_sum.start(share);
    for (Index i = 0; i < 2 * bins; ++i) filter_part[i] = sum_lanes(filter_bins[i]);
  });
  for (const SharedSum& sum : bank_sums) sum.finish();
  filter_sum.finish();
  if (din.weight) store_weight_gradient(dfilter, din.weight);
}

constexpr auto norm_spectral_modulate_backward = backward<true>;

void spectral_modulate_forward(const Inputs& in, Slots index, Out<3> y) {
  norm_spectral_modulate_forward(in, index, 0, y, {});
}

void spectral_modulate_backward(const Inputs& in, Slots index, In<3> dy, const Gradients& din) {
  backward<false>(in, index, 0, dy, {}, din);
}

TSFAST_EXPORT(norm_spectral_modulate_forward);
TSFAST_EXPORT(norm_spectral_modulate_backward);
TSFAST_EXPORT(spectral_modulate_forward);
TSFAST_EXPORT(spectral_modulate_backward);

}  // namespace
}  // namespace tsfast
