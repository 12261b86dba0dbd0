// Each thread takes one tile of the result, or one part of a long depth. It copies a block of b
// into panels that stay in L2, and passes the rows of a by them.
#include "simd/matmul.h"

#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kDepth = 384, kColumns = 256 / kPanelWidth * kPanelWidth, kRows = 96;
constexpr Index kPitch = kDepth + 16, kSumPitch = kColumns + 16;  // odd numbers of cache lines

Index length(Range range) { return range.end - range.begin; }

// Part `number` of `parts`, cut at multiples of `unit`.
Range part_of(Index total, Index unit, Index number, Index parts) {
  const Index units = ceil_div(total, unit);
  return {units * number / parts * unit, std::min(total, units * (number + 1) / parts * unit)};
}

template <class Body>
void for_blocks(Range range, Index size, Body body) {
  for (Index first = range.begin; first < range.end; first += size) {
    body(Range{first, std::min(range.end, first + size)});
  }
}

void copy_block(const RealIn<2>& x, Range rows, Range columns, Rows<float> to) {
  auto from = x.at(rows.begin, columns.begin);
  if (x.stride[1] != 1 && x.stride[0] == 1) {
    return transpose({from, x.stride[1]}, length(columns), length(rows), to);
  }
  for (Index i = 0; i < length(rows); ++i, from += x.stride[0]) {
    if (x.stride[1] == 1) {
      for_vectors(length(columns),
                  [=](Index j, auto lanes) { lanes.store(to[i] + j, lanes.load(from + j)); });
    } else {
      for (Index j = 0; j < length(columns); ++j) to[i][j] = from[j * x.stride[1]];
    }
  }
}

struct Part {
  Range rows, columns, depth;
};

void multiply(const RealIn<2>& a, const RealIn<2>& b, const float* bias, Rows<Real> c,
              const Part& part, bool rounds) {
  const Index even_depth = ceil_div(length(part.depth), ceil_div(length(part.depth), kDepth));
  // A result in half precision is summed here, for as many rows as wait for more of the depth.
  const Index waiting = even_depth < length(part.depth) ? length(part.rows) : 0;
  Scratch<float> panels(kDepth * kColumns), own_rows(kRows * kPitch);
  Scratch<float> sums(c.data.is_float() ? 0 : std::max(waiting, kRows) * kSumPitch);
  const auto panel_at = [&](Index column) -> Rows<float> {
    return {panels + column * (rounds ? kDepth / 2 : kDepth), kPanelWidth};
  };
  const auto pass_rows = [&](Range columns, Range depth, Range rows) {
    Rows<const float> left{own_rows, kPitch};
    if (a.stride[1] == 1 && a.data.is_float()) {
      left = {a.at(rows.begin, depth.begin).as<float>(), a.stride[0]};
    } else {
      copy_block(a, rows, depth, {own_rows, kPitch});
    }
    if (rounds) {
      pair_columns(left, length(rows), length(depth), {own_rows, kPitch});
      left = {own_rows, kPitch};
    }
    const Rows<Real> result = c.from(rows.begin, columns.begin);
    const Rows<float> to =
        c.data.is_float()
            ? Rows<float>{result.data.as<float>(), c.pitch}
            : Rows<float>{sums, kSumPitch}.from(waiting ? rows.begin - part.rows.begin : 0);
    const bool is_first = depth.begin == part.depth.begin;
    for_blocks(columns, kPanelWidth, [&](Range panel) {
      const Index column = panel.begin - columns.begin;
      if (is_first && bias) copy_block({bias, {}, {0, 1}}, rows, panel, to.from(0, column));
      (rounds ? bfloat16_gemm : gemm)(
          {length(rows), length(panel), ceil_div(length(depth), 1 + rounds)},
          {left.data, left.pitch, 1}, panel_at(column), to.from(0, column),
          add_if(bias || !is_first), nullptr);
    });
    if (c.data.is_float() || depth.end < part.depth.end) return;
    for (Index i = 0; i < length(rows); ++i) convert(to[i], length(columns), result[i]);
  };
  for_blocks(part.columns, kColumns, [&](Range columns) {
    for_blocks(part.depth, even_depth, [&](Range depth) {
      for_blocks(columns, kPanelWidth, [&](Range panel) {
        const Rows<float> to = panel_at(panel.begin - columns.begin);
        copy_block(b, depth, panel, to);
        if (rounds) pair_rows(to, length(depth), length(panel), to);
      });
      for_blocks(part.rows, kRows, [&](Range rows) { pass_rows(columns, depth, rows); });
    });
  });
}

// Into how many parts to cut the columns, so that the threads' tiles are nearest to squares.
Index column_parts(Index rows, Index columns, Index threads) {
  const auto border = [&](Index parts) { return rows * parts / threads + columns / parts; };
  Index best = 1;
  for (Index parts = 2; parts <= std::min(threads, columns / kPanelWidth); ++parts) {
    if (threads % parts == 0 && border(parts) <= border(best)) best = parts;
  }
  return best;
}

}  // namespace

void matmul(const RealIn<2>& a, const RealIn<2>& b, const float* bias, const DenseRealOut<2>& c,
            bool may_round) {
  const bool rounds = may_round && has_bfloat16_dot();
  const Index rows = c.size[0], columns = c.size[1], depth = a.size[1];
  const Index work = rows * ceil_div(columns, kLanes) * depth;
  const Team team = Team(thread_limit, work / thread_limit + 1).uncut();
  if (c.data.is_float() && depth > 4 * team.size() * std::max(rows, columns)) {
    const SharedSum sum(team, c.data.as<float>(), c.numel());
    team.run([&](const Share& share) {
      const Part part{{0, rows}, {0, columns}, part_of(depth, 1, share.number, team.size())};
      multiply(a, b, share.number ? nullptr : bias, {sum.start(share), columns}, part, rounds);
    });
    return sum.finish();
  }
  const Index across = column_parts(rows, columns, team.size()), down = team.size() / across;
  team.run([&](const Share& share) {
    const Part part{part_of(rows, 1, share.number / across, down),
                    part_of(columns, kLanes, share.number % across, across),
                    {0, depth}};
    multiply(a, b, bias, {c.data, columns}, part, rounds);
  });
}

}  // namespace tsfast
