// BatchNorm(x + dropout(update)) over the rows of a matrix, and that sum alone.
//
// Narrow rows are taken several at a time, as one line that is a whole number of vectors, so every
// loop runs along memory at any width. Sums are float32 over a run of lines, and double beyond.
#include <cmath>
#include <numeric>

#include "norm_arguments.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

struct Pair {
  Vec first, second;
};

class Lines {
 public:
  explicit Lines(const Merged<const Real, 2>& x)
      : rows(x.size[0]),
        width(x.size[1]),
        length_(width < 128 ? std::lcm<Index>(width, kLanes) * ceil_div(64, width) : width),
        team_(ceil_div(rows * width, length_), 12 * length_ / kLanes) {}

  // value(column) for each place in a line.
  template <class Value>
  std::vector<float> table(Value value) const {
    std::vector<float> values(round_up(length_, kLanes));
    for (Index j = 0; j < length_; ++j) values[j] = j < width ? value(j) : values[j - width];
    return values;
  }

  // Calls body(element, place in its line, lanes) for every vector.
  template <class Body>
  void each(Body body) const {
    team_.run([&](const Share& share) {
      for (Index line = share.begin; line < share.end; ++line) visit(line, body);
    });
  }

  // The sums of such a body's pairs: [2, width].
  template <class Body>
  std::vector<double> sum(Body body) const {
    std::vector<double> totals(team_.size() * 2 * width);
    team_.run([&](const Share& share) {
      Scratch<Pair> memory(ceil_div(length_, kLanes));
      double* own = totals.data() + share.number * 2 * width;
      for (Index first = share.begin; first < share.end; first += kRun) {
        memory.clear();
        for (Index line = first; line < std::min(first + kRun, share.end); ++line) {
          visit(line, [body, run = memory.data()](Index i, Index j, auto lanes) {
            const Pair pair = body(i, j, lanes);
            run[j / kLanes].first += lanes.only(pair.first);
            run[j / kLanes].second += lanes.only(pair.second);
          });
        }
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
  static constexpr Index kRun = 128;

  template <class Body>
  TSFAST_INLINE void visit(Index line, Body body) const {
    const Index first = line * length_;
    for_vectors(std::min(length_, rows * width - first),
                [=](Index j, auto lanes)
                    __attribute__((always_inline)) { body(first + j, j, lanes); });
  }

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
  const Lines lines(x);
  const Index width = lines.width;
  if (lines.rows == 0) {
    std::fill_n(found.mean.data, width, NAN);
    std::fill_n(found.variance.data, width, NAN);
    return;
  }
  const Dropout dropout(options.seed, options.rate);
  const Numbering at(options.seed);
  const auto total = update ? Pointer<const Real>(found.total.data) : x.data;
  const auto rough = lines.sum([=, &at, to = found.total.data](Index i, Index, auto lanes) {
    Vec value = lanes.load(x.data + i);
    if (update) {
      value += dropout.apply(lanes.load(update.data + i), at.consecutive(i));
      lanes.store(to + i, value);
    }
    return Pair{value, Vec{}};
  });
  const auto origin = lines.table([&](Index c) { return rough[c] / lines.rows; });
  const auto fine = lines.sum([total, origin = origin.data()](Index i, Index j, auto lanes) {
    const Vec centred = lanes.load(total + i) - load(origin + j);
    return Pair{centred, centred * centred};
  });
  const auto scale = lines.table([&](Index c) {
    const double miss = fine[c] / lines.rows;
    found.mean.data[c] = origin[c] + miss;
    found.variance.data[c] = std::max(fine[width + c] / lines.rows - miss * miss, 0.0);
    return affine.weight.data[c] / std::sqrt(found.variance.data[c] + options.eps);
  });
  const auto shift =
      lines.table([&](Index c) { return affine.bias.data[c] - fine[c] / lines.rows * scale[c]; });
  lines.each([=, origin = origin.data(), scale = scale.data(), shift = shift.data()](
                 Index i, Index j, auto lanes) {
    const Vec centred = lanes.load(total + i) - load(origin + j);
    lanes.store(y.data + i, centred * load(scale + j) + load(shift + j));
  });
}

// The saved mean is rounded, as in torch.
void residual_batch_norm_backward(Merged<const Real, 2> x, Merged<const Real, 2> /*update*/,
                                  const Affine<const float>& affine, const ResidualOptions& options,
                                  const Statistics<const float>& found, Merged<const Real, 2> dy,
                                  Merged<Real, 2> dx, Merged<Real, 2> dupdate,
                                  const Affine<float>& daffine) {
  const Lines lines(dy);
  const Index width = lines.width;
  const auto total = found.total ? found.total.data : x.data;
  const auto mean = lines.table([&](Index c) { return found.mean.data[c]; });
  const auto sums = lines.sum([=, mean = mean.data()](Index i, Index j, auto lanes) {
    const Vec grad = lanes.load(dy.data + i);
    return Pair{grad, grad * (lanes.load(total + i) - load(mean + j))};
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
  const Dropout dropout(options.seed, options.rate);
  const Numbering at(options.seed);
  lines.each([=, &at, mean = mean.data(), scale = scale.data(), level = level.data(),
              trend = trend.data()](Index i, Index j, auto lanes) {
    const Vec along = (lanes.load(total + i) - load(mean + j)) * load(trend + j);
    const Vec value = (lanes.load(dy.data + i) - load(level + j) - along) * load(scale + j);
    if (dx) lanes.store(dx.data + i, value);
    if (dupdate) lanes.store(dupdate.data + i, dropout.apply(value, at.consecutive(i)));
  });
}

void residual_dropout_forward(FlatRealIn update, Seed seed, FlatRealIn x, double rate,
                              FlatRealOut y) {
  const Numbering at(seed);
  for_elements(y.size[0], 18, [=, &at, dropout = Dropout(seed, rate)](Index i, auto lanes) {
    const Vec change = dropout.apply(lanes.load(update.data + i), at.consecutive(i));
    lanes.store(y.data + i, x ? lanes.load(x.data + i) + change : change);
  });
}

TSFAST_EXPORT(residual_batch_norm_forward);
TSFAST_EXPORT(residual_batch_norm_backward);
TSFAST_EXPORT(residual_dropout_forward);

}  // namespace
}  // namespace tsfast
