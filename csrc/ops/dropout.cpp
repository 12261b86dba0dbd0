// Dropout as one pass over memory, alone or added to a residual. It is its own backward: the same
// seed gives the same mask.
#include "simd/run.h"

namespace tsfast {
namespace {

// x may be absent.
void residual_dropout_forward(FlatRealIn update, Seed seed, FlatRealIn x, double rate,
                              FlatRealOut y) {
  for_elements(y.size[0], 18, seed, rate, [&](Run& run) {
    const float *from = run.read(update.data), *before = run.read(x.data), *mask = run.mask();
    const Upcoming next[] = {run.next(update.data), run.next(x.data), run.next(y.data)};
    for_vectors(run.count(), [=, to = run.write(y.data)](Index i, auto lanes) {
      next[0](i), next[1](i), next[2](i);
      const Vec change = masked(lanes.load(from + i), mask, i, lanes);
      lanes.store(to + i, before ? lanes.load(before + i) + change : change);
    });
  });
}

void dropout_forward(FlatRealIn x, Seed seed, double rate, FlatRealOut y) {
  residual_dropout_forward(x, seed, {}, rate, y);
}

TSFAST_EXPORT(residual_dropout_forward);
TSFAST_EXPORT(dropout_forward);

}  // namespace
}  // namespace tsfast
