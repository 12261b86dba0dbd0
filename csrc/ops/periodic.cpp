// y = value + position + [cos(ω·t + b), sin(ω·t + b)], pair by pair, in one pass.
//
// Angles are counted in turns, in double, until their whole part is gone. A sine is the cosine a
// quarter turn earlier, so every lane runs one polynomial and the pairs need no interleaving.
#include "simd/math.h"
#include "simd/run.h"
#include "simd/tile.h"
#include "simd/wide.h"

namespace tsfast {
namespace {

using Steps = Merged<const Index, 1>;
using RealRows = Merged<const Real, 2>;

// cos(2π·turns), as the sine of what its fraction lacks of a quarter turn.
TSFAST_INLINE Vec cosine(Wide turns) {
  constexpr double kRounder = 6755399441055744.0;  // 1.5 · 2^52
  return near_sine((0.25f - abs((turns - (turns + kRounder + -kRounder)).narrow())) *
                   float(2 * kPi));
}

// The rate and the start of every output column, in turns.
struct Waves {
  Index width, vectors;
  Scratch<Wide> rate, start;

  Waves(const DenseIn<1>& omega, const DenseIn<1>& phase, double lead)
      : width(2 * omega.size[0]), vectors(ceil_div(width, kLanes)), rate(vectors), start(vectors) {
    for (Index v = 0; v < vectors; ++v) {
      Vec rates{}, phases{}, lags{};
      for (int lane = 0; lane < lanes_at(v * kLanes, width); ++lane) {
        rates[lane] = omega.data[(v * kLanes + lane) / 2];
        phases[lane] = phase.data[(v * kLanes + lane) / 2];
        lags[lane] = lane % 2 * 0.25f;
      }
      rate[v] = Wide(rates) * (0.5 / kPi);
      start[v] = Wide(phases) * (0.5 / kPi) - Wide(lags) + lead;
    }
  }

  TSFAST_INLINE Vec at(double t, Index column) const {
    const std::size_t v = std::size_t(column) / kLanes;
    return cosine(rate[v] * t + start[v]);
  }

  // One of the first kLanes columns, at a time for each lane.
  TSFAST_INLINE Vec down(Wide t, int column) const {
    return cosine(t * rate[0][column] + start[0][column]);
  }
};

double time_of(const Steps& steps, const FlatIn& fraction, Index row) {
  return double(steps.data[row]) + (fraction ? fraction.data[row] : 0.f);
}

// With one or two frequencies a row would leave most lanes empty, so the rows go in the lanes.
constexpr Index kNarrow = kLanes / 4;

Wide times_of(const Steps& steps, const FlatIn& fraction, Index first, int count) {
  double times[kLanes] = {};
  for (int lane = 0; lane < count; ++lane) times[lane] = time_of(steps, fraction, first + lane);
  Wide result;
  std::memcpy(&result.low, times, sizeof result.low);
  std::memcpy(&result.high, times + kLanes / 2, sizeof result.high);
  return result;
}

// Adds the rows of the position table, and the value, to rows that hold the waves.
void add_to_rows(const RowsIn& position, const RealRows& value, Range rows, Rows<float> y) {
  const Index width = y.pitch, length = position.size[0];
  for (Index row = rows.begin; position && row < rows.end;) {
    const Index count = std::min(length - row % length, rows.end - row);
    add_to(y[row - rows.begin], position.at(row % length), count * width);
    row += count;
  }
  if (value) add_to(y.data, value.at(rows.begin), (rows.end - rows.begin) * width);
}

void embed_narrow(const Waves& waves, const RowsIn& position, const FlatIn& fraction,
                  const Steps& steps, const RealRows& value, const Merged<Real, 2>& y) {
  constexpr Index kRun = 1024;  // rows that stay in L1
  Team(y.size[0], 6 * waves.width).run([&](const Share& share) {
    Run run(kRun * waves.width);
    for (Index begin = share.begin; begin < share.end; begin += kRun) {
      const Index end = std::min(begin + kRun, share.end);
      run.select(begin * waves.width, (end - begin) * waves.width);
      const Rows<float> rows{run.write(y.data), waves.width};
      for (Index first = begin; first < end; first += kLanes) {
        const int count = lanes_at(first, end);
        const Wide t = times_of(steps, fraction, first, count);
        for (Index j = 0; j < waves.width; ++j) {
          const Vec column = waves.down(t, j);
          for (int lane = 0; lane < count; ++lane) rows[first - begin + lane][j] = column[lane];
        }
      }
      add_to_rows(position, value, {begin, end}, rows);
    }
  });
}

// The sums of periodic_embed_backward over some narrow rows, added to the first lanes of `timed`
// and `plain`.
void sum_narrow(const Waves& derivatives, const FlatIn& fraction, const Steps& steps,
                const RealRows& dy, Range rows, const FlatOut& dfraction, Wide& timed,
                Wide& plain) {
  Wide timed_sums[kNarrow], plain_sums[kNarrow];
  for (Index first = rows.begin; first < rows.end; first += kLanes) {
    const int count = lanes_at(first, rows.end);
    const Wide t = times_of(steps, fraction, first, count);
    float buffer[kLanes * kNarrow];
    const float* grads = as_floats(dy.at(first), count * derivatives.width, buffer);
    Vec along{};
    for (Index j = 0; j < derivatives.width; ++j) {
      float column[kLanes] = {};
      for (int lane = 0; lane < count; ++lane) column[lane] = grads[lane * derivatives.width + j];
      const Vec grad = derivatives.down(t, j) * load(column);
      timed_sums[j] = timed_sums[j] + Wide(grad) * t;
      plain_sums[j] = plain_sums[j] + Wide(grad);
      along += grad * float(derivatives.rate[0][j] * (2 * kPi));
    }
    if (dfraction) Mask(count).store(dfraction.data + first, along);
  }
  for (Index j = 0; j < derivatives.width; ++j) {
    for (int lane = 0; lane < kLanes; ++lane) {
      timed.low[j] += timed_sums[j][lane];
      plain.low[j] += plain_sums[j][lane];
    }
  }
}

// The inputs, or their gradients.
template <class T>
struct Periodic {
  Dense<T, 1> omega, phase;
  Merged<T, 2> position;
  Merged<T, 1> fraction;
  auto fields() { return std::tie(omega, phase, position, fraction); }
};

void periodic_embed_forward(const Periodic<const float>& in, Steps steps, RealRows value,
                            Merged<Real, 2> y) {
  const Waves waves(in.omega, in.phase, 0);
  if (waves.width <= kNarrow) return embed_narrow(waves, in.position, in.fraction, steps, value, y);
  Team(y.size[0], 25 * waves.vectors).run([&](const Share& share) {
    const Index length = in.position ? in.position.size[0] : 1;
    for (Index row = share.begin, at = row % length; row < share.end;
         ++row, at = at + 1 < length ? at + 1 : 0) {
      const double t = time_of(steps, in.fraction, row);
      const auto place = in.position ? in.position.at(at) : nullptr;
      const auto from = value ? value.at(row) : nullptr;
      for_vectors(waves.width, [=, &waves, to = y.at(row)](Index j, auto lanes) {
        Vec sum = waves.at(t, j);
        if (place) sum += lanes.load(place + j);
        lanes.store(to + j, from ? sum + lanes.load(from + j) : sum);
      });
    }
  });
}

// The gradient of ω weighs each row by its t, so the sums are in double.
void periodic_embed_backward(const Periodic<const float>& in, Steps steps, RealRows /*value*/,
                             RealRows dy, const Periodic<float>& din) {
  const Waves derivatives(in.omega, in.phase, 0.25);
  const Index vectors = derivatives.vectors;
  const Team team = Team(dy.size[0], 35 * vectors).summing(din.position.numel());
  const SharedSum position_sum(team, din.position);
  std::vector<Wide> sums(team.size() * 2 * vectors);
  team.run([&](const Share& share) {
    float* position_part = position_sum.start(share);
    Wide *timed = sums.data() + share.number * 2 * vectors, *plain = timed + vectors;
    for (Index row = share.begin, length = in.position.size[0]; din.position && row < share.end;) {
      const Index count = std::min(length - row % length, share.end - row);
      add_to(position_part + row % length * derivatives.width, dy.at(row),
             count * derivatives.width);
      row += count;
    }
    if (!din.omega && !din.phase && !din.fraction) return;
    if (derivatives.width <= kNarrow) {
      return sum_narrow(derivatives, in.fraction, steps, dy, {share.begin, share.end}, din.fraction,
                        *timed, *plain);
    }
    for (Index row = share.begin; row < share.end; ++row) {
      const double t = time_of(steps, in.fraction, row);
      Vec along{};
      for_vectors(derivatives.width, [&, from = dy.at(row)](Index j, auto lanes) {
        const Vec grad = derivatives.at(t, j) * lanes.load(from + j);
        const std::size_t v = std::size_t(j) / kLanes;
        timed[v] = timed[v] + Wide(grad) * t;
        plain[v] = plain[v] + Wide(grad);
        if (din.fraction) along += grad * derivatives.rate[v].narrow();
      });
      if (din.fraction) din.fraction.data[row] = sum_lanes(along) * (2 * kPi);
    }
  });
  position_sum.finish();
  const auto finish = [&](const DenseOut<1>& gradient, Index offset) {
    for (Index j = 0; gradient && j < derivatives.width; j += 2) {
      double total = 0;
      for (int share = 0; share < team.size(); ++share) {
        const Wide& part = sums[share * 2 * vectors + offset + j / kLanes];
        total += part[j % kLanes] + part[j % kLanes + 1];
      }
      gradient.data[j / 2] = total;
    }
  };
  finish(din.omega, 0);
  finish(din.phase, vectors);
}

TSFAST_EXPORT(periodic_embed_forward);
TSFAST_EXPORT(periodic_embed_backward);

}  // namespace
}  // namespace tsfast
