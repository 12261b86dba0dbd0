// Dropout as one pass over memory. It is its own backward: the same seed gives the same mask.
#include "simd/parallel.h"
#include "simd/random.h"

namespace tsfast {
namespace {

void dropout_forward(FlatRealIn x, Seed seed, double rate, FlatRealOut y) {
  const Numbering at(seed);
  for_elements(x.size[0], 16, [x, y, &at, dropout = Dropout(seed, rate)](Index i, auto lanes) {
    lanes.store(y.data + i, lanes.load(x.data + i) * dropout.factor(at.consecutive(i)));
  });
}

TSFAST_EXPORT(dropout_forward);

}  // namespace
}  // namespace tsfast
