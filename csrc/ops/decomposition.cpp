// Trend and seasonal part by a moving average over a replicate-padded series, in one pass over a
// band. The average is a running sum, so its cost does not depend on the window; the sum is in
// double, so it neither drifts nor loses small variations on a large level.
#include "decomposition.h"

#include "simd/band.h"
#include "simd/wide.h"

namespace tsfast {

void series_decompose_forward(RealIn<3> x, Index window, RealOut<3> seasonal, RealOut<3> trend) {
  const Bands bands(x);
  const Index length = x.size[1], before = window / 2, after = window - 1 - before;
  const double share_of_window = 1.0 / window;
  bands.team(20).run([&](const Share& share) {
    const BandOf inputs(bands, x);
    const BandOf rests(bands, seasonal), averages(bands, trend);
    Scratch<Wide> memory(bands.pitch / kLanes);
    Wide* sums = memory;
    for (Index i = share.begin; i < share.end; ++i) {
      const Band band = bands[i];
      const auto from = inputs.rows(band);
      const auto rest = rests.rows(band), average = averages.rows(band);
      for_vectors(band.width, [=](Index j, auto lanes) {
        at(sums, j) = Wide(lanes.load(from[0] + j)) * (before + 1) +
                      Wide(lanes.load(from[length - 1] + j)) * std::max<Index>(0, after - length);
      });
      for_band(std::min(after, length), band.width, [=](Index t, Index j, auto lanes) {
        at(sums, j) = at(sums, j) + Wide(stream_in(lanes, from, t, j));
      });
      for_band(length, band.width, [=](Index t, Index j, auto lanes) {
        const Wide entering(stream_in(lanes, from, std::min(t + after, length - 1), j));
        const Wide leaving(lanes.load(from[std::max<Index>(t - before - 1, 0)] + j));
        const Wide mean = (at(sums, j) = at(sums, j) + (entering - leaving)) * share_of_window;
        stream_out(lanes, rest, t, j, (Wide(lanes.load(from[t] + j)) - mean).narrow());
        stream_out(lanes, average, t, j, mean.narrow());
      });
      rests.finish(band);
      averages.finish(band);
    }
  });
}

void series_decompose_backward(RealIn<3> x, Index window, RealIn<3> dseasonal, RealIn<3> dtrend,
                               RealOut<3> dx) {
  const Bands bands(x);
  const Index length = x.size[1], before = window / 2, after = window - 1 - before;
  const Index vectors = bands.pitch / kLanes;
  const double share_of_window = 1.0 / window;
  bands.team(20).run([&](const Share& share) {
    const BandOf rests(bands, dseasonal), averages(bands, dtrend);
    const BandOf results(bands, dx);
    Scratch<Wide> memory(3 * vectors);
    Wide *sums = memory, *first = sums + vectors, *last = first + vectors;
    for (Index i = share.begin; i < share.end; ++i) {
      const Band band = bands[i];
      const auto rest = rests.rows(band), average = averages.rows(band);
      const auto spread = [=](Index t, Index j, auto lanes) __attribute__((always_inline)) {
        return Wide((average.data ? stream_in(lanes, average, t, j) : Vec{}) -
                    stream_in(lanes, rest, t, j));
      };
      std::fill_n(sums, 3 * vectors, Wide());
      // The two ends also stand for their padding.
      for_band(std::min(before, length), band.width, [=](Index t, Index j, auto lanes) {
        at(sums, j) = at(sums, j) + spread(t, j, lanes);
        at(first, j) = at(first, j) + spread(t, j, lanes) * (before - t);
        at(last, j) =
            at(last, j) + spread(length - 1 - t, j, lanes) * std::max<Index>(0, after - t);
      });
      for_band(length, band.width, [=, to = results.rows(band)](Index t, Index j, auto lanes) {
        Wide reach = at(sums, j);
        if (t + before < length) reach = reach + spread(t + before, j, lanes);
        if (t > after) reach = reach - spread(t - after - 1, j, lanes);
        at(sums, j) = reach;
        if (t == 0) reach = reach + at(first, j);
        if (t == length - 1) reach = reach + at(last, j);
        stream_out(lanes, to, t, j, lanes.load(rest[t] + j) + (reach * share_of_window).narrow());
      });
      results.finish(band);
    }
  });
}

TSFAST_EXPORT(series_decompose_forward);
TSFAST_EXPORT(series_decompose_backward);

}  // namespace tsfast
