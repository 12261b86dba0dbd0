// The step between two matmuls of an MLP that is too wide for feed_forward.cpp:
// y = dropout(activation(gate) · up). Without `up` it is the plain MLP's.
#include "feed_forward.h"
#include "simd/run.h"

namespace tsfast {
namespace {

void gated_activation_forward(FlatRealIn gate, FlatRealIn up, const Nonlinearity& between,
                              FlatRealOut y) {
  for_elements(y.size[0], 30, between.seed, between.rate, [&](Run& run) {
    const float *x = run.read(gate.data), *factor = run.read(up.data), *mask = run.mask();
    float* to = run.write(y.data);
    with_activation(between.activation, [=, count = run.count()](auto kind) {
      for_vectors(count, [=](Index i, auto lanes) __attribute__((always_inline)) {
        Vec unit = activated<decltype(kind)::value>(lanes.load(x + i)).value;
        if (factor) unit *= lanes.load(factor + i);
        lanes.store(to + i, masked(unit, mask, i, lanes));
      });
    });
  });
}

void gated_activation_backward(FlatRealIn gate, FlatRealIn up, const Nonlinearity& between,
                               FlatRealIn dy, FlatRealOut dgate, FlatRealOut dup) {
  for_elements(dy.size[0], 30, between.seed, between.rate, [&](Run& run) {
    const float *x = run.read(gate.data), *factor = run.read(up.data), *mask = run.mask();
    const float* grads = run.read(dy.data);
    float *dx = run.write(dgate.data), *dfactor = run.write(dup.data);
    with_activation(between.activation, [=, count = run.count()](auto kind) {
      for_vectors(count, [=](Index i, auto lanes) __attribute__((always_inline)) {
        constexpr Activation kKind = decltype(kind)::value;
        const Activated unit = activated<kKind>(lanes.load(x + i));
        Vec grad = masked(lanes.load(grads + i), mask, i, lanes);
        if (dfactor) lanes.store(dfactor + i, grad * unit.value);
        if (factor) grad *= lanes.load(factor + i);
        if (dx) lanes.store(dx + i, chained<kKind>(grad, unit.derivative));
      });
    });
  });
}

void activation_dropout_forward(FlatRealIn x, const Nonlinearity& between, FlatRealOut y) {
  gated_activation_forward(x, {}, between, y);
}

void activation_dropout_backward(FlatRealIn x, const Nonlinearity& between, FlatRealIn dy,
                                 FlatRealOut dx) {
  gated_activation_backward(x, {}, between, dy, dx, {});
}

TSFAST_EXPORT(gated_activation_forward);
TSFAST_EXPORT(gated_activation_backward);
TSFAST_EXPORT(activation_dropout_forward);
TSFAST_EXPORT(activation_dropout_backward);

}  // namespace
}  // namespace tsfast
