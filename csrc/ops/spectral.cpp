// TimeEmb's spectral modulation, y = irfft((rfft(x) - E)·W + E), with an optional instance norm
// first. A tile of series goes from x to y without leaving L1. Banks are [slots, C, bins], so
// their rows are summed first and transposed into the lanes once. The transforms fetch the next
// tile's memory. Backward saves only x.
#include <cmath>
#include <deque>
#include <optional>

#include "indices.h"
#include "moments.h"
#include "simd/bin_map.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

using Banks = std::vector<DenseRealIn<3>>;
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
  bool is_large;  // then it is not in cache
  bool own_channels;
  Index count;
  Team team;

  // `summed` counts the floats of the banks' gradients. Where a copy of them for each thread would
  // be too much memory, the threads own channels however few.
  Stripes(const RealIn<3>& x, Index tile_cost, Index summed = 0)
      : batches(x.size[0]),
        channels(x.size[2]),
        is_large(x.numel() > 1 << 18),
        own_channels(channels >= kFewestChannels * thread_limit ||
                     Team(thread_limit, 1 << 16).summing(summed).size() < thread_limit),
        count(own_channels ? std::clamp<Index>(channels, 1, thread_limit) : Tile::count_in(x)),
        team(own_channels ? Team(count, tile_cost * Tile::count_in(x) / count)
                          : Team(count, tile_cost).summing(summed)) {}

  // Calls body(tile, the next one or else an empty one).
  template <class Body>
  void for_tiles(const Share& share, Body body) const {
    const int distance = is_large ? 1 : 2;  // a tile's own prefetch suffices from L3
    const auto walk = [&](Range stripe, Index first, Index end) {
      for (Tile tile(batches, stripe, first, distance); first < end; first += kLanes) {
        Tile next(batches, stripe, first + kLanes, distance);
        if (next.first >= end) next.count = 0;
        body(tile, next);
        tile = next;
      }
    };
    if (!own_channels) return walk({0, channels}, share.begin * kLanes, share.end * kLanes);
    for (Index i = share.begin; i < share.end; ++i) {
      const Range stripe{channels * i / count, channels * (i + 1) / count};
      walk(stripe, 0, batches * (stripe.end - stripe.begin));
    }
  }
};

// What a place of the `BinMap` needs, for transforms that are not normalised. The result there is
// x · gain + e · bank_gain, where e is the embedding's bin.
struct Place {
  Twiddle gain, bank_gain;
  std::int32_t bin;
  float multiplicity;
};

std::vector<Place> places_of(const DenseIn<1>& weight) {
  RealFft fft(weight.size[0]);
  const float ortho = 1 / std::sqrt(fft.length);
  Scratch series(fft.length), bins(2 * fft.bins);
  for (Index t = 0; t < fft.length; ++t) series[t] = splat(weight.data[t] * ortho);
  fft.forward(series, {bins});
  std::vector<Place> places;
  for (Index f : cached_plan<BinMap::Plan>(fft.length)->frequencies) {
    const std::int32_t bin = std::min(f, fft.length - f);
    const float re = bins[2 * bin][0], im = bins[2 * bin + 1][0] * (bin == f ? 1 : -1);
    const Twiddle gain{re / fft.length, im / fft.length};
    places.push_back({gain, {(1 - re) * ortho, -im * ortho}, bin, fft.multiplicity(bin)});
  }
  return places;
}

// A tile's rows in the banks. Those of one batch item lie together.
class BankRows {
 public:
  BankRows(const Banks& banks, const Slots& index, Index bins)
      : banks_(banks), index_(index), bins_(bins), rows_(kLanes * bins) {}

  void sum(const Tile& tile, Vec* embedding) {
    if (banks_.empty() || tile.count < kLanes) rows_.clear();
    for_runs(tile, [&](std::size_t i, Index offset, float* rows, Index count) {
      unswitched(banks_[i].data + offset, [=](auto from) __attribute__((always_inline)) {
        for_vectors(count, [=](Index j, auto lanes) __attribute__((always_inline)) {
          const Vec value = lanes.load(from + j);
          lanes.store(rows + j, i ? value + lanes.load(rows + j) : value);
        });
      });
    });
    transpose({rows_, bins_}, kLanes, bins_, {floats(embedding), kLanes});
  }

  void add(const Tile& tile, const Vec* grad, const std::vector<float*>& totals) const {
    transpose({floats(grad), kLanes}, bins_, kLanes, {rows_, bins_});
    for_runs(tile, [&](std::size_t i, Index offset, const float* rows, Index count) {
      if (totals[i]) add_to(totals[i] + offset, rows, count);
    });
  }

  // Has the rows fetched: the banks' own if `read` is set, and those of any gradients.
  void expect(const Tile& tile, bool read, const std::vector<float*>& totals, Ahead& ahead) const {
    for_runs(tile, [&](std::size_t i, Index offset, const float*, Index count) {
      if (banks_[i].numel() < kCached) return;
      if (read) ahead.add({banks_[i].data + offset, 0}, 1, count);
      if (i < totals.size() && totals[i]) ahead.add({totals[i] + offset, 0}, 1, count);
    });
  }

 private:
  static constexpr Index kCached = 1 << 15;  // a smaller bank stays in L2

  // Calls body(bank, offset in it, the same place in rows_, elements).
  template <class Body>
  void for_runs(const Tile& tile, Body body) const {
    tile.for_runs([&](int begin, int end) {
      for (std::size_t i = 0; i < banks_.size(); ++i) {
        const Index slot = *index_.at(tile.batch[begin], i);
        body(i, slot * banks_[i].stride[0] + tile.channel[begin] * bins_, rows_ + begin * bins_,
             (end - begin) * bins_);
      }
    });
  }

  const Banks& banks_;
  const Slots& index_;
  const Index bins_;
  Scratch<float> rows_;
};

struct Inputs {
  RealIn<3> x;
  DenseIn<1> weight;
  Banks banks;
  auto fields() { return std::tie(x, weight, banks); }
};

struct Gradients {
  RealOut<3> x;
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
void norm_spectral_modulate_forward(const Inputs& in, Slots index, float eps, RealOut<3> y,
                                    const Statistics<Real>& found) {
  check_slots(in.banks, index);
  const Index length = in.x.size[1];
  const Index bins = length / 2 + 1;
  const auto places = places_of(in.weight);
  const Stripes stripes(in.x, 50 * length);
  stripes.team.run([&](const Share& share) {
    BinMap fft(length);
    BankRows rows(in.banks, index, bins);
    Scratch values(length), embedding(bins);
    Ahead& ahead = fft.ahead;
    stripes.for_tiles(share, [&](const Tile& tile, const Tile& next) {
      ahead.clear();
      if (stripes.is_large) {
        tile.expect(y, ahead);
        next.expect(in.x, ahead);
      }
      rows.expect(next, true, {}, ahead);
      fft.pace(2);
      tile.load(in.x, values);
      Vec scale = splat(1);
      if (found.mean) {
        const Moments moments(tile, values, length, eps, true);
        tile.store_one(moments.mean, found.mean);
        tile.store_one(moments.std, found.std);
        scale = moments.inverse_std;
      }
      fft.analyze(0, values);
      rows.sum(tile, embedding);
      fft.map<1>(true, [scale, at = places.data(), e = embedding.data()](Index i, const Cx* x) {
        const Cx scaled = *x * scale;
        const auto [gain, bank_gain] = std::pair(at[i].gain, at[i].bank_gain);
        const Vec invariant = e[at[i].bin];
        return Cx{invariant * bank_gain.re + scaled.re * gain.re - scaled.im * gain.im,
                  invariant * bank_gain.im + scaled.re * gain.im + scaled.im * gain.re};
      });
      fft.synthesize(values);
      tile.store(values, y);
    });
  });
}

// The weight's gradient from its spectrum, [places][2]. A bin at two places takes the later one.
void store_weight_gradient(const std::vector<float>& spectrum, const DenseOut<1>& dweight) {
  RealFft fft(dweight.size[0]);
  Scratch series(fft.length), bins(2 * fft.bins);
  const float* value = spectrum.data();
  for (Index f : cached_plan<BinMap::Plan>(fft.length)->frequencies) {
    const Index bin = std::min(f, fft.length - f);
    bins[2 * bin] = splat(*value++ / fft.length);
    bins[2 * bin + 1] = splat(*value++ / (bin == f ? fft.length : -fft.length));
  }
  fft.inverse({bins}, series);
  for (Index t = 0; t < fft.length; ++t) dweight.data[t] = series[t][0];
}

void backward(const Inputs& in, Slots index, bool normalize, float eps, RealIn<3> dy,
              const Statistics<const Real>& dfound, const Gradients& din) {
  check_slots(in.banks, index);
  const Index length = in.x.size[1], bins = length / 2 + 1;
  const float ortho = 1 / std::sqrt(length);
  const auto places = places_of(in.weight);
  Index summed = 0;
  for (const auto& dbank : din.banks) summed += dbank.numel();
  const Stripes stripes(in.x, 80 * length, summed);
  const Team& team = stripes.team;
  std::vector<float> dfilter(2 * places.size());
  const SharedSum filter_sum(team, dfilter.data(), dfilter.size());
  std::deque<SharedSum> bank_sums;
  bool any_bank = false;
  for (const auto& dbank : din.banks) {
    bank_sums.emplace_back(stripes.own_channels ? Team(1, 1) : team, dbank);
    any_bank |= bool(dbank);
  }

  team.run([&](const Share& share) {
    BinMap fft(length);
    BankRows rows(in.banks, index, bins);
    Scratch values(length), embedding(bins), dembedding(bins), filter_bins(dfilter.size());
    Scratch spare(normalize && din.x ? length : 0);
    Vec* const grad = normalize && din.x ? spare.data() : values.data();
    Ahead& ahead = fft.ahead;
    filter_bins.clear();
    std::vector<float*> bank_parts;
    for (const SharedSum& sum : bank_sums)
      bank_parts.push_back(sum.start(stripes.own_channels ? Share{} : share));

    // Notes the embedding's gradient, and returns that of x.
    const auto back = [at = places.data(), de = dembedding.data()](Index i, const Cx* g) {
      de[at[i].bin] =
          (g->re * at[i].bank_gain.re + g->im * at[i].bank_gain.im) * at[i].multiplicity;
      return *g * conj(at[i].gain);
    };
    const bool reads_x = din.weight || (din.x && normalize);

    stripes.for_tiles(share, [&](const Tile& tile, const Tile& next) {
      ahead.clear();
      rows.expect(tile, false, bank_parts, ahead);
      if (stripes.is_large) {
        tile.expect(din.x, ahead);
        next.expect(dy, ahead);
        if (reads_x) next.expect(in.x, ahead);
      }
      if (din.weight) rows.expect(next, true, {}, ahead);
      fft.pace(1 + bool(din.weight) + bool(din.x));
      tile.load(dy, grad);
      fft.analyze(0, grad);
      if (reads_x) tile.load(in.x, values);
      std::optional<Moments> moments;
      if (reads_x && normalize) moments.emplace(tile, values, length, eps, true);
      if (din.weight) {
        fft.analyze(1, values);
        rows.sum(tile, embedding);
        const Vec scale = moments ? moments->inverse_std * ortho : splat(ortho);
        const Spectrum sums{filter_bins};
        fft.map<2>(bool(din.x),
                   [=, at = places.data(), e = embedding.data()](Index i, const Cx* both) {
                     const Cx g = both[0], sum = sums[i];
                     const Cx varying{both[1].re * scale - e[at[i].bin], both[1].im * scale};
                     sums.set(i, {sum.re + g.re * varying.re + g.im * varying.im,
                                  sum.im + g.im * varying.re - g.re * varying.im});
                     return back(i, both);
                   });
      } else {
        fft.map<1>(bool(din.x), back);
      }
      if (any_bank) rows.add(tile, dembedding, bank_parts);
      if (!din.x) return;
      fft.synthesize(grad);
      if (moments)
        moments->backward(values, grad, tile.load_one(dfound.mean), tile.load_one(dfound.std));
      tile.store(grad, din.x);
    });
    float* filter_part = filter_sum.start(share);
    for (std::size_t i = 0; i < dfilter.size(); ++i) filter_part[i] = sum_lanes(filter_bins[i]);
  });
  for (const SharedSum& sum : bank_sums) sum.finish();
  filter_sum.finish();
  if (din.weight) store_weight_gradient(dfilter, din.weight);
}

void norm_spectral_modulate_backward(const Inputs& in, Slots index, float eps, RealIn<3> dy,
                                     const Statistics<const Real>& dfound, const Gradients& din) {
  backward(in, index, true, eps, dy, dfound, din);
}

void spectral_modulate_forward(const Inputs& in, Slots index, RealOut<3> y) {
  norm_spectral_modulate_forward(in, index, 0, y, {});
}

void spectral_modulate_backward(const Inputs& in, Slots index, RealIn<3> dy, const Gradients& din) {
  backward(in, index, false, 0, dy, {}, din);
}

TSFAST_EXPORT(norm_spectral_modulate_forward);
TSFAST_EXPORT(norm_spectral_modulate_backward);
TSFAST_EXPORT(spectral_modulate_forward);
TSFAST_EXPORT(spectral_modulate_backward);

}  // namespace
}  // namespace tsfast
