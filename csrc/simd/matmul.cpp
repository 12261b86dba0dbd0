// Each thread takes one tile of the result, or one part of a long depth. It copies a block of b
// into panels that stay in L2, and passes the rows of a by them.
#include "simd/matmul.h"

#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kDepth = 384, kColumns = 256 / kPanelWidth * kPanelWidth, kRows = 96;
constexpr Index kPitch = kDepth + 16;  // an odd number of cache lines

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

void copy_block(const In<2>& x, Range rows, Range columns, Rows<float> to) {
  const float* from = x.at(rows.begin, columns.begin);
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

void multiply(const In<2>& a, const In<2>& b, const float* bias, Rows<float> c, const Part& part) {
  Scratch<float> panels(kDepth * kColumns), own_rows(kRows * kPitch);
  const Index even_depth = ceil_div(length(part.depth), ceil_div(length(part.depth), kDepth));
  const auto pass_rows = [&](Range columns, Range depth, Range rows) {
    Scalars left{a.at(rows.begin, depth.begin), a.stride[0], 1};
    if (a.stride[1] != 1) {
      copy_block(a, rows, depth, {own_rows, kPitch});
      left = {own_rows, kPitch, 1};
    }
    const bool is_first = depth.begin == part.depth.begin;
    for_blocks(columns, kPanelWidth, [&](Range panel) {
      const Rows<float> to = c.from(rows.begin, panel.begin);
      if (is_first && bias) copy_block({bias, {}, {0, 1}}, rows, panel, to);
      gemm({length(rows), length(panel), length(depth)}, left,
           {panels + (panel.begin - columns.begin) * kDepth, kPanelWidth}, to,
           add_if(bias || !is_first));
    });
  };
  for_blocks(part.columns, kColumns, [&](Range columns) {
    for_blocks(part.depth, even_depth, [&](Range depth) {
      for_blocks(columns, kPanelWidth, [&](Range panel) {
        copy_block(b, depth, panel, {panels + (panel.begin - columns.begin) * kDepth, kPanelWidth});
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

void matmul(const In<2>& a, const In<2>& b, const float* bias, const DenseOut<2>& c) {
  const Index rows = c.size[0], columns = c.size[1], depth = a.size[1];
  const Index work = rows * ceil_div(columns, kLanes) * depth;
  const Team team = Team(thread_limit, work / thread_limit + 1).uncut();
  if (depth > 4 * team.size() * std::max(rows, columns)) {
    const SharedSum sum(team, c);
    team.run([&](const Share& share) {
      const Part part{{0, rows}, {0, columns}, part_of(depth, 1, share.number, team.size())};
      multiply(a, b, share.number ? nullptr : bias, {sum.start(share), columns}, part);
    });
    return sum.finish();
  }
  const Index across = column_parts(rows, columns, team.size()), down = team.size() / across;
  team.run([&](const Share& share) {
    const Part part{part_of(rows, 1, share.number / across, down),
                    part_of(columns, kLanes, share.number % across, across),
                    {0, depth}};
    multiply(a, b, bias, {c.data, columns}, part);
  });
}

}  // namespace tsfast
