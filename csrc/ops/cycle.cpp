// y[b, t] = x[b, t] + scale · table[(index[b] + t) mod cycle]. Between two wraps of the cycle both
// sides are one contiguous run, so the vectors are full whatever the number of channels.
#include "simd/parallel.h"

namespace tsfast {
namespace {

using Starts = View<const Index, 1>;

// Calls body(offset in the series, offset in the table, count) over the share's rows b·L + t.
template <class Body>
void for_runs(const Share& share, const DenseIn<2>& table, const Starts& index, Index length,
              Body body) {
  const Index cycle = table.size[0], channels = table.size[1];
  for (Index row = share.begin; row < share.end;) {
    const Index t = row % length, slot = (*index.at(row / length) % cycle + cycle + t) % cycle;
    const Index rows = std::min({cycle - slot, length - t, share.end - row});
    body(row * channels, slot * channels, rows * channels);
    row += rows;
  }
}

Team team_for(const DenseIn<2>& table, const Starts& index, Index length) {
  return {index.size[0] * length, 1 + table.size[1] / 4};
}

void add_cycle_forward(DenseIn<2> table, Starts index, FlatRealIn x, Index length, float scale,
                       FlatRealOut y) {
  team_for(table, index, length).run([&](const Share& share) {
    for_runs(share, table, index, length, [&](Index at, Index slot, Index count) {
      const auto from = x.data + at;
      const float* row = table.data + slot;
      for_vectors(count, [=, to = y.data + at](Index i, auto lanes) {
        lanes.store(to + i, lanes.load(row + i) * scale + (from ? lanes.load(from + i) : Vec{}));
      });
    });
  });
}

void add_cycle_backward(DenseIn<2> table, Starts index, FlatRealIn /*x*/, Index length, float scale,
                        FlatRealIn dy, DenseOut<2> dtable) {
  const Team team = team_for(table, index, length).summing(dtable.numel());
  const SharedSum sum(team, dtable);
  team.run([&](const Share& share) {
    float* part = sum.start(share);
    for_runs(share, table, index, length,
             [&](Index at, Index slot, Index count) { add_to(part + slot, dy.data + at, count); });
  });
  sum.finish();
  for (Index i = 0; i < dtable.numel(); ++i) dtable.data[i] *= scale;
}

TSFAST_EXPORT(add_cycle_forward);
TSFAST_EXPORT(add_cycle_backward);

}  // namespace
}  // namespace tsfast
