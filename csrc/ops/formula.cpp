// An elementwise formula over tensors that broadcast, with a sum over some axes at its end.
//
// It is interpreted one step at a time on blocks that stay in cache, so that no value between two
// steps reaches memory. Backward computes the block again, and walks the steps in reverse.
// All elements are converted to and from float32. A result with a sum must be floating-point.
#include <deque>

#include "formula_blocks.h"
#include "formula_functions.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

using Input = AnyIn<kAxes>;
using Result = AnyOut<kAxes>;

bool is_arithmetic(Index operation) {
  return operation == "add"_op || operation == "sub"_op || operation == "mul"_op ||
         operation == "div"_op;
}

// One thread's block of every value, and for backward its derivatives and gradients.
class Machine {
 public:
  Machine(const Steps& steps, Index inputs, bool backward)
      : steps_(reinterpret_cast<const Step*>(steps.data)),
        inputs_(inputs),
        count_(inputs + steps.size[0]),
        backward_(backward),
        memory_((backward ? 3 : 1) * count_ * kVectors),
        places_(count_),
        needed_(count_),
        started_(count_) {
    memory_.clear();
    for (Index i = 0; i < count_; ++i) place(i, nullptr);
    for (Index i = inputs_; i < count_; ++i) {
      if (step(i).operation != "number"_op) continue;
      float number;
      const auto bits = std::uint32_t(step(i).a);
      std::memcpy(&number, &bits, sizeof number);
      std::fill_n(own(i), kVectors, splat(number));
    }
  }

  Vec* own(Index i) const { return memory_ + i * kVectors; }
  Vec* gradient(Index i) const { return own(count_ + i); }
  Index last() const { return count_ - 1; }

  void want_gradients(const std::vector<Result>& wanted) {
    for (Index i = 0; i < inputs_; ++i) needed_[i] = bool(wanted[i]);
    for (Index i = inputs_; i < count_; ++i) {
      const auto [operation, a, b] = step(i);
      needed_[i] =
          operation != "number"_op && (needed_[a] || (is_arithmetic(operation) && needed_[b]));
    }
  }

  // Reads or writes value i at this address, or in the machine's own memory if that is null.
  void place(Index i, const float* address) {
    places_[i] = address ? const_cast<float*>(address) : floats(own(i));
  }

  void forward(Index vectors) const {
    for (Index i = inputs_; i < count_; ++i) {
      const Step now = step(i);
      if (now.operation == "number"_op) continue;
      const UnalignedVec *a = value(now.a), *b = value(now.b);
      UnalignedVec* y = value(i);
      Vec* dy = derivative(i);
      const bool is_function = with_function(now.operation, [=](auto function) {
        for (Index j = 0; !dy && j < vectors; ++j) y[j] = function(a[j]).value;
        for (Index j = 0; dy && j < vectors; ++j) {
          const Activated result = function(a[j]);
          y[j] = result.value;
          dy[j] = result.derivative;
        }
      });
      if (is_function) continue;
      with_operator(now.operation, [=](auto function) {
        for (Index j = 0; j < vectors; ++j) y[j] = function(a[j], b[j]);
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
      const UnalignedVec *a = value(now.a), *b = value(now.b), *y = value(i);
      const Vec* dy = derivative(i);
      Vec* g = gradient(i);
      if (now.operation == "mul"_op) {
        give(now.a, [=](Index j) { return g[j] * b[j]; });
        give(now.b, [=](Index j) { return g[j] * a[j]; });
      } else if (now.operation == "div"_op) {
        for (Index j = 0; j < vectors; ++j) g[j] /= b[j];
        give(now.a, [=](Index j) { return g[j]; });
        give(now.b, [=](Index j) { return -g[j] * y[j]; });
      } else if (is_arithmetic(now.operation)) {
        give(now.a, [=](Index j) { return g[j]; });
        give(now.b,
             [=, sign = now.operation == "add"_op ? 1.f : -1.f](Index j) { return g[j] * sign; });
      } else if (now.operation == "relu"_op) {  // zero even for an infinite gradient
        give(now.a, [=](Index j) { return dy[j] == 0 ? Vec{} : g[j]; });
      } else {
        give(now.a, [=](Index j) { return g[j] * dy[j]; });
      }
    }
  }

 private:
  static constexpr Index kVectors = kBlockValues / kLanes + 1;  // a row may spill past the end
  Step step(Index i) const { return steps_[i - inputs_]; }
  UnalignedVec* value(Index i) const { return reinterpret_cast<UnalignedVec*>(places_[i]); }
  Vec* derivative(Index i) const { return backward_ ? own(2 * count_ + i) : nullptr; }

  const Step* steps_;
  const Index inputs_, count_;
  const bool backward_;
  Scratch<Vec> memory_;
  std::vector<float*> places_;
  std::vector<char> needed_, started_;
};

// Without dy, `results` is the formula's one result. With it they are the inputs' gradients.
void evaluate(std::vector<Input> inputs, const Steps& steps, const Input& dy,
              const std::vector<Result>& results) {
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
  std::vector<std::vector<float>> wide(results.size());  // the sums for half-precision results
  for (std::size_t i = 0; i < results.size(); ++i) {
    float* total = blocks.is_summed(i) ? results[i].as<float>() : nullptr;
    if (total && results[i].is_half()) wide[i].resize(results[i].numel());
    sums.emplace_back(team, wide[i].empty() ? total : wide[i].data(), results[i].numel());
  }
  team.run([&](const Share& share) {
    Machine machine(steps, count, bool(dy));
    if (dy) machine.want_gradients(results);
    std::vector<Result> targets = results;
    for (std::size_t i = 0; i < results.size(); ++i) {
      if (!blocks.is_summed(i)) continue;
      targets[i].data = sums[i].start(share);
      targets[i].element = abi::Element::Float32;
    }
    for (Index number = share.begin; number < share.end; ++number) {
      const Blocks::Block block = blocks[number];
      const Index vectors = ceil_div(block.rows * block.width, kLanes);
      for (Index i = 0; i < count; ++i) {
        const float* address = blocks.as_vectors(block, i, inputs[i]);
        machine.place(i, address);
        if (!address) blocks.load(block, i, inputs[i], floats(machine.own(i)));
      }
      if (!dy) {
        const float* address = blocks.as_vectors(block, count, targets[0]);
        machine.place(machine.last(), address);
        machine.forward(vectors);
        if (!address) blocks.store(block, 0, floats(machine.own(machine.last())), targets[0]);
        continue;
      }
      machine.forward(vectors);
      blocks.load(block, count, dy, floats(machine.gradient(machine.last())));
      machine.backward(vectors);
      for (Index i = 0; i < count; ++i) {
        if (targets[i]) blocks.store(block, i, floats(machine.gradient(i)), targets[i]);
      }
    }
  });
  for (std::size_t i = 0; i < results.size(); ++i) {
    sums[i].finish();
    convert(wide[i].data(), wide[i].size(), results[i].reals());
  }
}

void formula_forward(std::vector<Input> inputs, Steps steps, Result y) {
  evaluate(inputs, steps, {}, {y});
}

void formula_backward(std::vector<Input> inputs, Steps steps, Input dy,
                      std::vector<Result> dinputs) {
  evaluate(inputs, steps, dy, dinputs);
}

TSFAST_EXPORT(formula_forward);
TSFAST_EXPORT(formula_backward);

}  // namespace
}  // namespace tsfast
