#include "simd/bin_map.h"

namespace tsfast {
namespace {

template <int Radix>
void to_rows(const Vec* series, Index width, const Twiddle* twiddles, Cx* rows, Ahead& ahead) {
  constexpr int kLast = Radix / 2;
  for (Index m = 0; m < width; ++m, twiddles += kLast + 1) {
    ahead.fetch_piece();
    Cx y[kLast + 1], *to = rows + m;
    real_butterfly<Radix>(opaque(series + m), width, y);
    *to = y[0];
    TSFAST_UNROLL for (int k = 1; k < kLast; ++k) * (to = opaque(to + width)) = y[k] * twiddles[k];
    to[width] = {y[kLast].re * twiddles[kLast].re, y[kLast].re * twiddles[kLast].im};
  }
}

template <int Radix>
void from_rows(const Cx* rows, Index width, const Twiddle* twiddles, Vec* series, Ahead& ahead) {
  constexpr int kLast = Radix / 2;
  for (Index m = 0; m < width; ++m, twiddles += kLast + 1) {
    ahead.fetch_piece();
    const Cx* from = rows + m;
    Cx y[kLast + 1];
    y[0] = *from;
    TSFAST_UNROLL for (int k = 1; k <= kLast; ++k) y[k] =
        *(from = opaque(from + width)) * conj(twiddles[k]);
    inverse_real_butterfly<Radix>(y, opaque(series + m), width);
  }
}

// Calls body(radix), where `radix()` is a constant expression.
template <int... Radix, class Body>
void with_radix_among(Index radix, Body body) {
  ((radix == Radix ? body(std::integral_constant<int, Radix>{}) : void()), ...);
}

template <class Body>
void with_radix(Index radix, Body body) {
  with_radix_among<24, 16, 12, 8, 6, 4>(radix, body);
}

// How many passes a `ColumnFft` takes, or -1 where it has none for this length.
Index column_passes(Index length) {
  Index passes = 0;
  for (int radix : {8, 6, 4, 2, 3, 5, 7, 11, 13}) {
    for (; length % radix == 0; length /= radix) ++passes;
  }
  return length == 1 ? passes : -1;
}

}  // namespace

BinMap::Plan::Plan(Index length) : rows(length / 2 + 1) {
  float least_cost = 0;
  for (Index first = 4; first <= kRegisters; ++first) {
    with_radix(first, [&](auto) {
      for (Index last = 3; last <= 8; ++last) {
        if (length % (first * last)) continue;
        const Index middle = length / (first * last), passes = column_passes(middle);
        // In passes over the tile. The rows hold a little more than it, and a large leaf spills.
        const float cost = (1 + 2.f / first) * (1 + passes) + last / 16.f;
        if (passes < 0 || (radix && cost >= least_cost)) continue;
        radix = first, rows = first / 2 + 1, groups = middle, leaf = last, least_cost = cost;
      }
    });
  }
  const Index width = groups * leaf;
  for (Index i = 0; radix && i < width * rows; ++i) {
    of_rows.push_back(root(i / rows * (i % rows), length));
  }
  for (Index i = 0; i < width; ++i) of_groups.push_back(root(i / leaf * (i % leaf), width));
  for (Index i = 0; i < rows * width; ++i) {
    frequencies.push_back(i / width + radix * (i % width / leaf + groups * (i % leaf)));
  }
}

BinMap::BinMap(Index length)
    : plan_(cached_plan<Plan>(length)),
      columns_(plan_->groups, plan_->leaf),
      rows_(2 * plan_->frequencies.size()),
      split_(3 * plan_->groups * plan_->leaf) {
  if (!plan_->radix) whole_.emplace(length);
}

void BinMap::analyze(int which, const Vec* series) {
  Cx* const rows = rows_ + which * plan_->frequencies.size();
  if (whole_) return whole_->forward(series, {&rows->re});
  with_radix(plan_->radix, [&](auto radix) {
    to_rows<radix()>(series, plan_->groups * plan_->leaf, plan_->of_rows.data(), rows, ahead);
  });
}

void BinMap::synthesize(Vec* series) {
  if (whole_) return whole_->inverse({&rows_.data()->re}, series);
  with_radix(plan_->radix, [&](auto radix) {
    from_rows<radix()>(rows_, plan_->groups * plan_->leaf, plan_->of_rows.data(), series, ahead);
  });
}

}  // namespace tsfast
