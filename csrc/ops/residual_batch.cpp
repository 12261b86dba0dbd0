// BatchNorm(x + dropout(update)) over the rows of a matrix.
//
// Narrow rows are taken several at a time, as one line that is a whole number of vectors, so every
// loop runs along memory at any width. Sums are float32 over a run of lines, and double beyond.
#include <cmath>
#include <numeric>

#include "norm_arguments.h"
#include "simd/run.h"

namespace tsfast {
namespace {

struct Pair {
  Vec first, second;
};

class Lines {
 public:
  Lines(const Merged<const Real, 2>& x, const ResidualOptions& options)
      : rows(x.size[0]),
        width(x.size[1]),
        options_(options),
        length_(width < 128 ? std::lcm<Index>(width, kLanes) * ceil_div(64, width) : width),
        team_(ceil_div(rows * width, length_), 12 * length_ / kLanes) {}

  // value(column) for each place in a line.
  template <class Value>
  std::vector<float> table(Value value) const {
    std::vector<float> values(round_up(length_, kLanes));
    for (Index j = 0; j < length_; ++j) values[j] = j < width ? value(j) : values[j - width];
    return values;
  }

  // `prepare(run)` gives a body, which is called as body(element of the run, place in its line,
  // lanes) for every vector of the run.
  template <class Prepare>
  void each(Prepare prepare) const {
    team_.run([&](const Share& share) { visit(share.begin, share.end, prepare); });
  }

  // The sums of such bodies' pairs: [2, width].
  template <class Prepare>
  std::vector<double> sum(Prepare prepare) const {
    std::vector<double> totals(team_.size() * 2 * width);
    team_.run([&](const Share& share) {
      Scratch<Pair> memory(ceil_div(length_, kLanes));
      double* own = totals.data() + share.number * 2 * width;
      for (Index first = share.begin; first < share.end; first += kSummed) {
        memory.clear();
        visit(first, std::min(first + kSummed, share.end), [&](Run& run) {
          return [body = prepare(run), sums = memory.data()](Index i, Index j, auto lanes) {
            const Pair pair = body(i, j, lanes);
            sums[j / kLanes].first += lanes.only(pair.first);
            sums[j / kLanes].second += lanes.only(pair.second);
          };
        });
        for (Index j = 0, column = 0; j < length_; ++j) {
          own[column] += memory[j / kLanes].first[j % kLanes];
          own[width + column] += memory[j / kLanes].second[j % kLanes];
          if (++column == width) column = 0;
        }
      }
    });
    for (Index i = 2 * width; i < Index(totals.size()); ++i) totals[i % (2 * width)] += totals[i];
    return totals;
  }

  const Index rows, width;

 private:
  static constexpr Index kSummed = 128;  // lines

  template <class Prepare>
  void visit(Index begin, Index end, Prepare prepare) const {
    const Index length = length_, longest = ceil_div(512, length) * length;
    const Index last = std::min(end * length, rows * width);
    Run run(longest, options_.seed, options_.rate);
    for (Index first = begin * length; first < last; first += longest) {
      const Index count = std::min(longest, last - first);
      run.select(first, count);
      const auto body = prepare(run);
      for (Index line = 0; line < count; line += length) {
        for_vectors(std::min(length, count - line),
                    [&](Index j, auto lanes)
                        __attribute__((always_inline)) { body(line + j, j, lanes); });
      }
    }
  }

  const ResidualOptions& options_;
  const Index length_;
  const Team team_;
};

template <class T>
struct Statistics {
  Dense<T, 1> mean, variance;
  Merged<RealAs<T>, 2> total;  // x + dropout(update), or empty if there is no update
  auto fields() { return std::tie(mean, variance, total); }
};

void residual_batch_norm_forward(Merged<const Real, 2> x, Merged<const Real, 2> update,
                                 const Affine<const float>& affine, const ResidualOptions& options,
                                 Merged<Real, 2> y, const Statistics<float>& found) {
  const Lines lines(x, options);
  const Index width = lines.width;
  if (lines.rows == 0) {
    std::fill_n(found.mean.data, width, NAN);
    std::fill_n(found.variance.data, width, NAN);
    return;
  }
  const auto total = update ? Pointer<const Real>(found.total.data) : x.data;
  const auto rough = lines.sum([&](Run& run) {
    return [from = run.read(x.data), change = run.read(update.data), mask = run.mask(),
            to = run.write(found.total.data)](Index i, Index, auto lanes) {
      Vec value = lanes.load(from + i);
      if (change) lanes.store(to + i, value += masked(lanes.load(change + i), mask, i, lanes));
      return Pair{value, Vec{}};
    };
  });
  const auto origin = lines.table([&](Index c) { return rough[c] / lines.rows; });
  const auto fine = lines.sum([&](Run& run) {
    return [from = run.read(total), origin = origin.data()](Index i, Index j, auto lanes) {
      const Vec centred = lanes.load(from + i) - load(origin + j);
      return Pair{centred, centred * centred};
    };
  });
  const auto scale = lines.table([&](Index c) {
    const double miss = fine[c] / lines.rows;
    found.mean.data[c] = origin[c] + miss;
    found.variance.data[c] = std::max(fine[width + c] / lines.rows - miss * miss, 0.0);
    return affine.weight.data[c] / std::sqrt(found.variance.data[c] + options.eps);
  });
  const auto shift =
      lines.table([&](Index c) { return affine.bias.data[c] - fine[c] / lines.rows * scale[c]; });
  lines.each([&](Run& run) {
    return [from = run.read(total), to = run.write(y.data), origin = origin.data(),
            scale = scale.data(), shift = shift.data()](Index i, Index j, auto lanes) {
      const Vec centred = lanes.load(from + i) - load(origin + j);
      lanes.store(to + i, centred * load(scale + j) + load(shift + j));
    };
  });
}

// The saved mean is rounded, as in torch.
void residual_batch_norm_backward(Merged<const Real, 2> x, Merged<const Real, 2> /*update*/,
                                  const Affine<const float>& affine, const ResidualOptions& options,
                                  const Statistics<const float>& found, Merged<const Real, 2> dy,
                                  Merged<Real, 2> dx, Merged<Real, 2> dupdate,
                                  const Affine<float>& daffine) {
  const Lines lines(dy, options);
  const Index width = lines.width;
  const auto total = found.total ? found.total.data : x.data;
  const auto mean = lines.table([&](Index c) { return found.mean.data[c]; });
  const auto sums = lines.sum([&](Run& run) {
    return [from = run.read(total), grads = run.read(dy.data), mean = mean.data()](Index i, Index j,
                                                                                   auto lanes) {
      const Vec grad = lanes.load(grads + i);
      return Pair{grad, grad * (lanes.load(from + i) - load(mean + j))};
    };
  });
  const auto inverse = [&](Index c) {
    return lines.rows ? 1 / std::sqrt(found.variance.data[c] + options.eps) : 0.f;
  };
  for (Index c = 0; c < width; ++c) {
    if (daffine.weight) daffine.weight.data[c] = sums[width + c] * inverse(c);
    if (daffine.bias) daffine.bias.data[c] = sums[c];
  }
  if (!dx && !dupdate) return;
  const auto scale = lines.table([&](Index c) { return affine.weight.data[c] * inverse(c); });
  const auto level = lines.table([&](Index c) { return sums[c] / lines.rows; });
  const auto trend =
      lines.table([&](Index c) { return sums[width + c] / lines.rows * inverse(c) * inverse(c); });
  lines.each([&](Run& run) {
    const float *from = run.read(total), *grads = run.read(dy.data), *mask = run.mask();
    float *to_x = run.write(dx.data), *to_update = run.write(dupdate.data);
    return [=, mean = mean.data(), scale = scale.data(), level = level.data(),
            trend = trend.data()](Index i, Index j, auto lanes) {
      const Vec along = (lanes.load(from + i) - load(mean + j)) * load(trend + j);
      const Vec value = (lanes.load(grads + i) - load(level + j) - along) * load(scale + j);
      if (to_x) lanes.store(to_x + i, value);
      if (to_update) lanes.store(to_update + i, masked(value, mask, i, lanes));
    };
  });
}

TSFAST_EXPORT(residual_batch_norm_forward);
TSFAST_EXPORT(residual_batch_norm_backward);

}  // namespace
}  // namespace tsfast
