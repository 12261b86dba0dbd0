// Dropout as one pass over memory, alone or added to a residual. It is its own backward: the same
// seed gives the same mask.
#include "simd/run.h"

namespace tsfast {
namespace {

// x may be absent.
void residual_dropout_forward(FlatRealIn update, Seed seed, FlatRealIn x, double rate,
                              FlatRealOut y) {
  for_elements(y.size[0], 18, seed, rate, [&](Run& run) {
    const float *from = run.read(update.data), *before = run.read(x.data);
    run.for_masked_vectors([=, to = run.write(y.data)](Index i, auto lanes, Vec factor) {
      const Vec change = lanes.load(from + i) * factor;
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
