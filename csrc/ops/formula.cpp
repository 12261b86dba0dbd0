// An elementwise formula over tensors that broadcast, with a sum over some axes at its end.
//
// It is interpreted one step at a time on blocks that stay in cache, so that no value between two
// steps reaches memory. Backward computes the block again, and walks the steps in reverse.
#include <deque>

#include "activation.h"
#include "formula_blocks.h"
#include "simd/parallel.h"
#include "simd/wide.h"

namespace tsfast {
namespace {

// They follow the activations. tsfast/ops/formula.py has them in this order.
enum Operation : Index {
  Exp = Index(Activation::Identity) + 1,
  Sin,
  Cos,
  Sqrt,
  Abs,
  Acos,
  Add,
  Sub,
  Mul,
  Div,
  Number
};

// Values are numbered: the inputs, then one for each step. A number has its float's bits in `a`.
struct Step {
  Index operation, a, b;
};

using Steps = Dense<const Index, 2>;

// sin(x + lead · π), with whole half-turns taken away in double.
__attribute__((noinline)) Vec far_sine(Vec x, double lead) {
  const auto rounded = [](Wide value) { return value + 6755399441055744.0 + -6755399441055744.0; };
  const Wide halves = rounded(Wide(x) * (1 / kPi) + lead);
  const Vec y = near_sine((Wide(x) - (halves + -lead) * kPi).narrow());
  return (halves - rounded(halves * 0.5) * 2.0).narrow() == 0 ? y : -y;
}

// The same for a lead of 0 or 1/2, exact in relative terms. π comes in pieces so short that their
// products with a small count of half-turns are exact in float.
TSFAST_INLINE Vec sine(Vec x, float lead) {
  constexpr float kFar = 4096, kFirst = 3.140625f, kSecond = 1015.f / (1 << 20);
  constexpr float kThird = -1399.f / 4294967296.f, kRest = -1.11288634e-10f;
  const Vec shifted = x * float(1 / kPi) + lead + kRoundingShift;
  const Vec halves = shifted - kRoundingShift - lead;
  const Vec r = x - halves * kFirst - halves * kSecond - halves * kThird - halves * kRest;
  const Vec y = flip_sign(near_sine(r), (Vec)((BitVec)shifted << 31));
  return any(abs(x) > kFar) ? (abs(x) > kFar ? far_sine(x, lead) : y) : y;
}

// By the series of the arcsine, whose argument the half-angle formula keeps within ±1/2.
TSFAST_INLINE Vec arccosine(Vec x) {
  const IntVec is_far = abs(x) > 0.5f;
  const Vec square = is_far ? 0.5f - 0.5f * abs(x) : x * x, small = is_far ? sqrt(square) : x;
  Vec series = splat(1);
  TSFAST_UNROLL for (int n = 9; n > 0; --n) {
    series = 1.f + series * (square * float((2 * n - 1) * (2 * n - 1) / (2. * n * (2 * n + 1))));
  }
  const Vec angle = small * series;
  return is_far ? (x > 0 ? 2.f * angle : float(kPi) - 2.f * angle) : float(kPi / 2) - angle;
}

template <class Body>
void with_function(Index operation, Body body) {
  const auto twice = [](Vec x) { return Activated{x, x}; };
  switch (operation) {
    case Exp:
      return body([=](Vec x) { return twice(exp_anywhere(x)); });
    case Sin:
      return body([](Vec x) { return Activated{sine(x, 0), sine(x, 0.5)}; });
    case Cos:
      return body([](Vec x) { return Activated{sine(x, 0.5), -sine(x, 0)}; });
    case Sqrt:
      return body([](Vec x) { return Activated{sqrt(x), 0.5f / sqrt(x)}; });
    case Acos:
      return body([](Vec x) { return Activated{arccosine(x), -1.f / sqrt(1.f - x * x)}; });
    case Abs:
      return body([](Vec x) { return Activated{abs(x), x == 0 ? x : flip_sign(splat(1), x)}; });
  }
  with_activation(Activation(operation), [&](auto kind) {
    body([](Vec x) { return activated<decltype(kind)::value>(x); });
  });
}

// One thread's block of every value, and for backward its slopes and gradients.
class Machine {
 public:
  Machine(const Steps& steps, Index inputs, bool backward)
      : steps_(reinterpret_cast<const Step*>(steps.data)),
        inputs_(inputs),
        count_(inputs + steps.size[0]),
        backward_(backward),
        memory_((backward ? 3 : 1) * count_ * kVectors),
        needed_(count_),
        started_(count_) {
    memory_.clear();
    for (Index i = inputs_; i < count_; ++i) {
      if (step(i).operation != Number) continue;
      float number;
      const auto bits = std::uint32_t(step(i).a);
      std::memcpy(&number, &bits, sizeof number);
      std::fill_n(value(i), kVectors, splat(number));
    }
  }

  Vec* value(Index i) const { return memory_ + i * kVectors; }
  Vec* gradient(Index i) const { return value(count_ + i); }
  Index last() const { return count_ - 1; }

  void want_gradients(const std::vector<Out<kAxes>>& wanted) {
    for (Index i = 0; i < inputs_; ++i) needed_[i] = bool(wanted[i]);
    for (Index i = inputs_; i < count_; ++i) {
      const auto [operation, a, b] = step(i);
      needed_[i] = operation != Number && (needed_[a] || (operation >= Add && needed_[b]));
    }
  }

  void forward(Index vectors) const {
    for (Index i = inputs_; i < count_; ++i) {
      const Step now = step(i);
      if (now.operation == Number) continue;
      const Vec *a = value(now.a), *b = value(now.b);
      Vec *y = value(i), *dy = slope(i);
      const auto each = [=](auto of) {
        for (Index j = 0; j < vectors; ++j) y[j] = of(j);
      };
      if (now.operation == Add) each([=](Index j) { return a[j] + b[j]; });
      if (now.operation == Sub) each([=](Index j) { return a[j] - b[j]; });
      if (now.operation == Mul) each([=](Index j) { return a[j] * b[j]; });
      if (now.operation == Div) each([=](Index j) { return a[j] / b[j]; });
      if (now.operation >= Add) continue;
      with_function(now.operation, [&](auto function) {
        if (!backward_) return each([=](Index j) { return function(a[j]).value; });
        for (Index j = 0; j < vectors; ++j) {
          const Activated result = function(a[j]);
          y[j] = result.value;
          dy[j] = result.slope;
        }
      });
    }
  }

  // From the gradient of the last value to those of the inputs.
  void backward(Index vectors) {
    std::fill(started_.begin(), started_.end(), false);
    const auto give = [&](Index to, auto of) {
      if (!needed_[to]) return;
      Vec* total = gradient(to);
      if (std::exchange(started_[to], true)) {
        for (Index j = 0; j < vectors; ++j) total[j] += of(j);
      } else {
        for (Index j = 0; j < vectors; ++j) total[j] = of(j);
      }
    };
    for (Index i = last(); i >= inputs_; --i) {
      if (!needed_[i]) continue;
      const Step now = step(i);
      const Vec *a = value(now.a), *b = value(now.b), *y = value(i), *dy = slope(i);
      Vec* g = gradient(i);
      if (now.operation == Mul) {
        give(now.a, [=](Index j) { return g[j] * b[j]; });
        give(now.b, [=](Index j) { return g[j] * a[j]; });
      } else if (now.operation == Div) {
        for (Index j = 0; j < vectors; ++j) g[j] /= b[j];
        give(now.a, [=](Index j) { return g[j]; });
        give(now.b, [=](Index j) { return -g[j] * y[j]; });
      } else if (now.operation >= Add) {
        give(now.a, [=](Index j) { return g[j]; });
        give(now.b, [=, sign = now.operation == Add ? 1.f : -1.f](Index j) { return g[j] * sign; });
      } else if (now.operation == Index(Activation::Relu)) {  // zero even for an infinite gradient
        give(now.a, [=](Index j) { return dy[j] == 0 ? Vec{} : g[j]; });
      } else {
        give(now.a, [=](Index j) { return g[j] * dy[j]; });
      }
    }
  }

 private:
  static constexpr Index kVectors = kBlockValues / kLanes + 1;  // a row may spill past the end
  Step step(Index i) const { return steps_[i - inputs_]; }
  Vec* slope(Index i) const { return backward_ ? value(2 * count_ + i) : nullptr; }

  const Step* steps_;
  const Index inputs_, count_;
  const bool backward_;
  Scratch<Vec> memory_;
  std::vector<char> needed_, started_;
};

// Without dy, `results` is the formula's one result. With it they are the inputs' gradients.
void evaluate(std::vector<In<kAxes>> inputs, const Steps& steps, const In<kAxes>& dy,
              const std::vector<Out<kAxes>>& results) {
  const Index count = inputs.size();
  if (dy) inputs.push_back(dy);
  const Blocks blocks(inputs, results);
  Index summed = 0;
  for (std::size_t i = 0; i < results.size(); ++i) {
    summed += blocks.is_summed(i) ? results[i].numel() : 0;
  }
  const Team team =
      Team(blocks.count(), blocks.values() / kLanes * (4 * count + steps.size[0]) + 50)
          .summing(summed);
  std::deque<SharedSum> sums;
  for (std::size_t i = 0; i < results.size(); ++i) {
    sums.emplace_back(team, blocks.is_summed(i) ? results[i].data : nullptr, results[i].numel());
  }
  team.run([&](const Share& share) {
    Machine machine(steps, count, bool(dy));
    if (dy) machine.want_gradients(results);
    std::vector<float*> targets;
    for (std::size_t i = 0; i < results.size(); ++i) {
      targets.push_back(blocks.is_summed(i) ? sums[i].start(share) : results[i].data);
    }
    for (Index number = share.begin; number < share.end; ++number) {
      const Blocks::Block block = blocks[number];
      const Index vectors = ceil_div(block.rows * block.width, kLanes);
      for (Index i = 0; i < count; ++i) {
        blocks.load(block, i, inputs[i].data, floats(machine.value(i)));
      }
      machine.forward(vectors);
      if (!dy) {
        blocks.store(block, 0, floats(machine.value(machine.last())), targets[0]);
        continue;
      }
      blocks.load(block, count, dy.data, floats(machine.gradient(machine.last())));
      machine.backward(vectors);
      for (Index i = 0; i < count; ++i) {
        if (targets[i]) blocks.store(block, i, floats(machine.gradient(i)), targets[i]);
      }
    }
  });
  for (const SharedSum& sum : sums) sum.finish();
}

void formula_forward(std::vector<In<kAxes>> inputs, Steps steps, Out<kAxes> y) {
  evaluate(inputs, steps, {}, {y});
}

void formula_backward(std::vector<In<kAxes>> inputs, Steps steps, In<kAxes> dy,
                      std::vector<Out<kAxes>> dinputs) {
  evaluate(inputs, steps, dy, dinputs);
}

TSFAST_EXPORT(formula_forward);
TSFAST_EXPORT(formula_backward);

}  // namespace
}  // namespace tsfast
