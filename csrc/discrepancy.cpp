// The unbiased squared MMD with an RBF kernel. Kernel values exist one small tile at a time, so
// memory is linear in the sample count. Distances come from differences, or for wide samples from
// their product, unless the bandwidth is so small beside their spread that it would cancel.
#include "simd/gemm.h"
#include "simd/math.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kRows = 6, kBlock = 16 * kRows, kColumns = 256, kPitch = kColumns + 16;

// A set of samples, moved by one origin, as rows and with the samples in the lanes.
struct Samples {
  Index count, width, pitch;
  Scratch<float> rows, lanes, norms;
  float largest_norm = 0;

  Samples(const DenseIn<2>& x, const float* origin)
      : count(x.size[0]),
        width(x.size[1]),
        pitch(round_up(count, 32) + 16),
        rows(round_up(count, kRows) * width),
        lanes(width * pitch),
        norms(pitch) {
    norms.clear();
    rows.clear();
    lanes.clear();
    for (Index i = 0; i < count; ++i) {
      Vec squares{};
      for_vectors(width, [&, from = x.at(i), to = rows + i * width](Index k, auto used) {
        const Vec value = used.load(from + k) - used.load(origin + k);
        used.store(to + k, value);
        squares += value * value;
      });
      largest_norm = std::max(largest_norm, norms[i] = sum_lanes(squares));
    }
    transpose({rows, width}, count, width, {lanes, pitch});
  }
};

// The kernel between two sets, a tile at a time. A sample is not paired with itself.
struct Pairs {
  const Samples &a, &b;
  const float exponent;
  const bool by_product = a.width >= 32 && (a.largest_norm + b.largest_norm) * -exponent < 8;

  // Fills kRows rows of a tile, which with `by_product` holds the products, and adds their sums.
  void fill_rows(Index top, Index left, Index columns, float* tile, double* masses) const {
    const Index width = a.width;
    const float* own = a.rows + top * width;
    Vec sums[kRows] = {};
    for (Index j = 0; j < columns; j += kLanes) {
      Vec squares[kRows] = {};
      if (by_product) {
        TSFAST_UNROLL for (int i = 0; i < kRows; ++i) {
          squares[i] =
              a.norms[top + i] + load(b.norms + left + j) - 2 * load(tile + i * kPitch + j);
        }
      }
      for (Index k = 0; !by_product && k < width; ++k) {
        const Vec other = load(b.lanes + k * b.pitch + left + j);
        TSFAST_UNROLL for (int i = 0; i < kRows; ++i) {
          const Vec difference = other - own[i * width + k];
          squares[i] += difference * difference;
        }
      }
      TSFAST_UNROLL for (int i = 0; i < kRows; ++i) {
        const Index self = &a == &b ? std::clamp<Index>(top + i - left - j, -1, kLanes) : -1;
        Vec value = Mask(lanes_at(j, columns)).only(exp(squares[i] * exponent));
        value = lane_numbers() == int(self) ? Vec{} : value;
        store(tile + i * kPitch + j, value);
        sums[i] += value;
      }
    }
    for (Index i = 0; i < kRows; ++i) masses[i] += sum_lanes(sums[i]);
  }

  void fill(Index top, Index rows, Index left, Index columns, float* tile, double* masses) const {
    if (by_product) {
      gemm({round_up(rows, kRows), round_up(columns, kLanes), a.width},
           {a.rows + top * a.width, a.width, 1}, {b.lanes + left, b.pitch}, {tile, kPitch},
           Write::Assign);
    }
    for (Index i = 0; i < rows; i += kRows)
      fill_rows(top + i, left, columns, tile + i * kPitch, masses + i);
  }
};

// Returns Σ k(a_i, b_j), without the pairs i = j if a is b. With a gradient, adds
// scale · Σ_j k(a_i, b_j) · (b_j − a_i) to its row i.
double pair_sum(const Samples& a, const Samples& b, float sigma, float scale, float* gradient) {
  const Index width = a.width;
  const Pairs kernel{a, b, -0.5f / (sigma * sigma)};
  const Index block = width < 32 ? kRows : kBlock;  // wide samples of b are read once for many rows
  const Team team(ceil_div(a.count, kRows), b.count * (2 * width + 20) * kRows / kLanes);
  return sum_over(team, [&](const Share& share) {
    Scratch<float> tile(block * kPitch), pulled(block * width);
    double total = 0;
    for (Index top = share.begin * kRows; top < share.end * kRows; top += block) {
      const Index rows = std::min(block, std::min(a.count, share.end * kRows) - top);
      double masses[kBlock];
      std::fill_n(masses, block, 0.0);
      for (Index left = 0; left < b.count; left += kColumns) {
        const Index columns = std::min(kColumns, b.count - left);
        kernel.fill(top, rows, left, columns, tile, masses);
        if (!gradient) continue;
        gemm({rows, width, columns}, {tile, kPitch, 1}, {b.rows + left * width, width},
             {pulled, width}, add_if(left > 0));
      }
      for (Index i = 0; i < rows; ++i) {
        total += masses[i];
        if (!gradient) continue;
        const float *own = a.rows + (top + i) * width, *pull = pulled + i * width, mass = masses[i];
        float* to = gradient + (top + i) * width;
        for (Index k = 0; k < width; ++k) to[k] += scale * (pull[k] - mass * own[k]);
      }
    }
    return total;
  });
}

double pairs(const Samples& a, const Samples& b) {
  return double(a.count) * (b.count - (&a == &b));
}

void discrepancy_forward(DenseIn<2> x, DenseIn<2> y, In<0> sigma, Out<0> result) {
  const Samples a(x, x.data), b(y, x.data);
  const auto mean = [&](const Samples& p, const Samples& q) {
    return pair_sum(p, q, *sigma.data, 0, nullptr) / pairs(p, q);
  };
  *result.data = mean(a, a) + mean(b, b) - 2 * mean(a, b);
}

void discrepancy_backward(DenseIn<2> x, DenseIn<2> y, In<0> sigma, In<0> dresult, DenseOut<2> dx,
                          DenseOut<2> dy) {
  const Samples a(x, x.data), b(y, x.data);
  const float width = *sigma.data, scale = 2 * *dresult.data / (width * width);
  const auto pull = [&](const Samples& own, const Samples& other, const DenseOut<2>& gradient) {
    if (!gradient) return;
    std::fill_n(gradient.data, gradient.numel(), 0.f);
    pair_sum(own, own, width, scale / pairs(own, own), gradient.data);
    pair_sum(own, other, width, -scale / pairs(own, other), gradient.data);
  };
  pull(a, b, dx);
  pull(b, a, dy);
}

TSFAST_EXPORT(discrepancy_forward);
TSFAST_EXPORT(discrepancy_backward);

}  // namespace
}  // namespace tsfast
