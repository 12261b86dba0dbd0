// Dropout as one pass over memory. It is its own backward: the same seed gives the same mask.
#include "simd/parallel.h"
#include "simd/random.h"

namespace tsfast {
namespace {

void dropout_forward(FlatIn x, Seed seed, double rate, FlatOut y) {
  Team(ceil_div(x.size[0], kLanes), 16).run([&](const Share& share) {
    const Dropout dropout(seed, rate);
    const Index first = share.begin * kLanes, end = std::min(share.end * kLanes, x.size[0]);
    const float* from = x.data + first;
    float* to = y.data + first;
    for_vectors(end - first, [&](Index i, auto lanes) {
      lanes.store(to + i, lanes.load(from + i) * dropout.factor(Positions::consecutive(first + i)));
    });
  });
}

TSFAST_EXPORT(dropout_forward);

}  // namespace
}  // namespace tsfast
