// The unbiased squared MMD with an RBF kernel. Kernel values exist one small tile at a time, so
// memory is linear in the sample count. Distances come from differences, or for wide samples from
// their matmul, unless the bandwidth is so small beside their spread that it would cancel.
#include <cmath>

#include "simd/gemm.h"
#include "simd/math.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kRows = 6, kBlock = 32 * kRows, kColumns = 256, kPitch = kColumns + 16;
constexpr Index kWide = 32;

// A set of samples, moved by one origin: as rows that end in a one, and with them in the lanes.
struct Samples {
  Index count, width, row_pitch, pitch;
  Scratch<float> rows, lanes, norms;
  float largest_norm = 0;

  Samples(const DenseRealIn<2>& x, Pointer<const Real> origin)
      : count(x.size[0]),
        width(x.size[1]),
        row_pitch(round_up(width + 1, width < kWide ? 1 : 16)),
        pitch(round_up(count, 32) + 16),
        rows(round_up(count, kRows) * row_pitch),
        lanes(width * pitch),
        norms(pitch) {
    norms.clear();
    rows.clear();
    lanes.clear();
    for (Index i = 0; i < count; ++i) {
      Vec squares{};
      for_vectors(width, [&, from = x.at(i), to = rows + i * row_pitch](Index k, auto used) {
        const Vec value = used.load(from + k) - used.load(origin + k);
        used.store(to + k, value);
        squares += value * value;
      });
      rows[i * row_pitch + width] = 1;
      largest_norm = std::max(largest_norm, norms[i] = sum_lanes(squares));
    }
    transpose({rows, row_pitch}, count, width, {lanes, pitch});
  }
};

// The kernel between two sets, a tile at a time. Within one set, only the pairs i < j count.
struct Pairs {
  const Samples &a, &b;
  const float exponent;
  const bool by_product = a.width >= kWide && (a.largest_norm + b.largest_norm) * -exponent < 8;

  // Fills kRows rows of a tile, which with `by_product` holds the matmuls, and adds their sums.
  void fill_rows(Index top, Index left, Index columns, float* tile, double* masses) const {
    const Index width = a.width, pitch = a.row_pitch;
    const float* own = a.rows + top * pitch;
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
          const Vec difference = other - own[i * pitch + k];
          squares[i] += difference * difference;
        }
      }
      TSFAST_UNROLL for (int i = 0; i < kRows; ++i) {
        const Index self = &a == &b ? std::clamp<Index>(top + i - left - j, -1, kLanes) : -1;
        Vec value = Mask(lanes_at(j, columns)).only(exp(squares[i] * exponent));
        value = lane_numbers() <= int(self) ? Vec{} : value;
        store(tile + i * kPitch + j, value);
        sums[i] += value;
      }
    }
    for (Index i = 0; i < kRows; ++i) masses[i] += sum_lanes(sums[i]);
  }

  void fill(Index top, Index rows, Index left, Index columns, float* tile, double* masses) const {
    if (by_product) {
      gemm({round_up(rows, kRows), round_up(columns, kLanes), a.width},
           {a.rows + top * a.row_pitch, a.row_pitch, 1}, {b.lanes + left, b.pitch}, {tile, kPitch},
           Write::Assign);
    }
    for (Index i = 0; i < rows; i += kRows)
      fill_rows(top + i, left, columns, tile + i * kPitch, masses + i);
  }
};

// gradient[j] += scale · (Σ_i k·a_i − b_j · Σ_i k), from those sums with j in the lanes.
void add_column_pulls(const Samples& b, float* sums, float scale, float* gradient) {
  const float* masses = sums + b.width * b.pitch;
  for (Index k = 0; k < b.width; ++k) {
    for (Index j = 0, at = k * b.pitch; j < b.count; ++j, ++at) {
      sums[at] = scale * (sums[at] - masses[j] * b.lanes[at]);
    }
  }
  Scratch<float> turned(b.count * b.width);
  transpose({sums, b.pitch}, b.width, b.count, {turned, b.width});
  add_to(gradient, turned, b.count * b.width);
}

// Returns Σ k(a_i, b_j). Adds scale · k(a_i, b_j) · (b_j − a_i) to row i of `da`, and takes it from
// row j of `db`, where they are not null. Each thread sums its part of `db` in memory of its own.
double pair_sum(const Samples& a, const Samples& b, float sigma, float scale = 0,
                float* da = nullptr, float* db = nullptr) {
  const Index width = a.width, pitch = a.row_pitch, groups = ceil_div(a.count, kRows);
  const Pairs kernel{a, b, -0.5f / (sigma * sigma)};
  const Index block = width < kWide && !db ? kRows : kBlock;  // rows for each pass over b
  const Team team = Team(groups, b.count * (2 * width + 20) * kRows / kLanes)
                        .summing(db ? (width + 1) * b.pitch : 0);
  const auto cut = [&](Index group) {  // a triangle is shared by area
    return kRows * (&a == &b ? groups - Index(std::sqrt(double(groups - group) * groups)) : group);
  };
  Scratch<float> columns_pulled(db ? (width + 1) * b.pitch : 0);
  const SharedSum column_sums(team, db ? columns_pulled.data() : nullptr, (width + 1) * b.pitch);
  const double sum = sum_over(team, [&](const Share& share) {
    Scratch<float> tile(block * kPitch), pulled(block * pitch);
    float* column_part = column_sums.start(share);
    double total = 0;
    for (Index top = cut(share.begin), end = std::min(a.count, cut(share.end)); top < end;
         top += block) {
      const Index rows = std::min(block, end - top), first = &a == &b ? top / kLanes * kLanes : 0;
      double masses[kBlock];
      std::fill_n(masses, block, 0.0);
      for (Index left = first; left < b.count; left += kColumns) {
        const Index columns = std::min(kColumns, b.count - left);
        kernel.fill(top, rows, left, columns, tile, masses);
        if (da) {
          gemm({rows, width, columns}, {tile, kPitch, 1}, {b.rows + left * pitch, pitch},
               {pulled, pitch}, add_if(left > first));
        }
        if (db) {
          gemm({width + 1, columns, rows}, {a.rows + top * pitch, 1, pitch}, {tile, kPitch},
               {column_part + left, b.pitch}, Write::Add);
        }
      }
      for (Index i = 0; i < rows; ++i) {
        total += masses[i];
        if (!da) continue;
        const float *own = a.rows + (top + i) * pitch, *pull = pulled + i * pitch, mass = masses[i];
        float* to = da + (top + i) * width;
        for (Index k = 0; k < width; ++k) to[k] += scale * (pull[k] - mass * own[k]);
      }
    }
    return total;
  });
  column_sums.finish();
  if (db) add_column_pulls(b, columns_pulled, scale, db);
  return sum;
}

double pairs(const Samples& a, const Samples& b) {
  return &a == &b ? 0.5 * a.count * (a.count - 1) : double(a.count) * b.count;
}

void mmd_forward(DenseRealIn<2> x, DenseRealIn<2> y, In<0> sigma, Out<0> result) {
  const Samples a(x, x.data), b(y, x.data);
  const auto mean = [&](const Samples& p, const Samples& q) {
    return pair_sum(p, q, *sigma.data) / pairs(p, q);
  };
  *result.data = mean(a, a) + mean(b, b) - 2 * mean(a, b);
}

void mmd_backward(DenseRealIn<2> x, DenseRealIn<2> y, In<0> sigma, In<0> dresult,
                  DenseRealOut<2> dx, DenseRealOut<2> dy) {
  const Samples a(x, x.data), b(y, x.data);
  const float width = *sigma.data, scale = *dresult.data / (width * width);
  Scratch<float> da(dx.numel()), db(dy.numel());
  const auto within = [&](const Samples& own, Scratch<float>& sums) {
    sums.clear();
    pair_sum(own, own, width, scale / pairs(own, own), sums, sums);
    return sums.data();
  };
  pair_sum(a, b, width, -2 * scale / pairs(a, b), dx ? within(a, da) : nullptr,
           dy ? within(b, db) : nullptr);
  if (dx) convert(da, dx.numel(), dx.data);
  if (dy) convert(db, dy.numel(), dy.data);
}

TSFAST_EXPORT(mmd_forward);
TSFAST_EXPORT(mmd_backward);

}  // namespace
}  // namespace tsfast
