// A sequence of kernel calls on fixed memory, which serves a frozen model's requests.
#pragma once

#include <cstring>
#include <exception>

#include "abi/call.h"

namespace tsfast::abi {

// Lives while a replay is without the GIL. A thread that finds the GIL taken sleeps, and waking it
// takes longer than a small request. So it first spins, briefly, until the thread that last came
// back from a replay has started its next one.
class Turn {
 public:
  Turn() {
    std::int64_t own = own_;
    until_.compare_exchange_strong(own, 0);
  }
  ~Turn() {
    constexpr std::int64_t kPatience = 30'000;  // ns
    for (const std::int64_t last = now() + kPatience;;) {
      std::int64_t until = until_.load(), time = now();
      own_ = time + kPatience;
      if (time > last || (until < time && until_.compare_exchange_weak(until, own_))) return;
    }
  }

 private:
  static std::int64_t now() {
    return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
  }

  static inline std::atomic<std::int64_t> until_ = 0;
  static inline thread_local std::int64_t own_ = 0;
};

// Calls whose tensors stay where they are. A replay first copies a request into `inputs`, and at
// the end copies `outputs` out. All those tensors must be dense, with the strides of their twins.
class Sequence {
 public:
  Sequence(const Sequence&) = delete;
  Sequence(const py::list& inputs, const py::list& outputs) : kept_{inputs, outputs} {
    for (py::handle tensor : inputs) inputs_.push_back(span_of(tensor));
    for (py::handle tensor : outputs) outputs_.push_back(span_of(tensor));
  }

  void append(const Kernel& kernel, const py::tuple& values) {
    Call call(kernel, PySequence_Fast_ITEMS(values.ptr()), values.size());
    if (call.reads_copies()) throw py::type_error("a replay would read a stale copy");
    calls_.push_back(std::move(call));
    kept_.push_back(values);
  }

  void replay(const py::list& inputs, const py::list& outputs) {
    const auto from = twins_of(inputs_, inputs), to = twins_of(outputs_, outputs);
    const Threads threads = threads_for(reader().threads());
    py::gil_scoped_release unlocked;
    const Turn turn;
    for (std::size_t i = 0; i < from.size(); ++i) inputs_[i].fill_from(from[i], threads);
    for (const Call& call : calls_) call.run(threads);
    for (std::size_t i = 0; i < to.size(); ++i) to[i].fill_from(outputs_[i], threads);
  }

  // Serves a batch by equal sequences that take so many samples each. A thread replays one of them
  // again and again, alone. The last part overlaps the one before it.
  static void replay_in_parts(const py::list& sequences, Index batch, Index samples,
                              const py::list& inputs, const py::list& outputs) {
    std::vector<Sequence*> lanes;
    for (py::handle sequence : sequences) lanes.push_back(sequence.cast<Sequence*>());
    const auto from = lanes.at(0)->twins_of(lanes[0]->inputs_, inputs, batch, samples);
    const auto to = lanes[0]->twins_of(lanes[0]->outputs_, outputs, batch, samples);
    const Threads threads = threads_for(reader().threads()), alone{1, threads.run};
    py::gil_scoped_release unlocked;
    const Turn turn;
    std::atomic<Index> next = 0;
    std::vector<std::exception_ptr> failures(lanes.size());
    const auto serve = [&](int number) {
      const Sequence& lane = *lanes[number];
      try {
        for (Index first; (first = next.fetch_add(samples)) < batch;) {
          const Index start = std::min(first, batch - samples), fresh = start + samples - first;
          for (std::size_t i = 0; i < from.size(); ++i) {
            lane.inputs_[i].fill_from(from[i].part(start, samples, batch), alone);
          }
          for (const Call& call : lane.calls_) call.run(alone);
          for (std::size_t i = 0; i < to.size(); ++i) {
            to[i]
                .part(first, fresh, batch)
                .fill_from(lane.outputs_[i].part(first - start, fresh, samples), alone);
          }
        }
      } catch (...) {
        failures[number] = std::current_exception();
      }
    };
    const auto enter = [](const void* job, int i) { (*static_cast<decltype(&serve)>(job))(i); };
    const int count = std::min<int>(threads.count, lanes.size());
    count > 1 ? threads.run(threads.count, count, enter, &serve) : serve(0);
    for (const std::exception_ptr& failure : failures) {
      if (failure) std::rethrow_exception(failure);
    }
  }

 private:
  struct Span {
    char* data;
    std::size_t bytes;
    Span part(Index first, Index count, Index total) const {
      return {data + bytes / total * first, bytes / total * count};
    }
    void fill_from(Span source, Threads threads) const {
      const std::size_t parts = bytes < 1 << 18 ? 1 : threads.count;
      const auto copy = [&](std::size_t i) {
        const std::size_t first = bytes * i / parts, end = bytes * (i + 1) / parts;
        if (bytes) std::memcpy(data + first, source.data + first, end - first);
      };
      const auto enter = [](const void* job, int i) { (*static_cast<decltype(&copy)>(job))(i); };
      parts > 1 ? threads.run(threads.count, parts, enter, &copy) : copy(0);
    }
  };

  static const TensorReader& reader() {
    static const auto* shared = new TensorReader;
    return *shared;
  }

  Span span_of(py::handle tensor) {
    const TensorInfo info = reader().read(tensor, memory_);
    std::size_t bytes = info.bits / 8;
    for (int axis = 0; axis < info.rank; ++axis) bytes *= info.size[axis];
    return {info.data + info.byte_offset, bytes};
  }

  std::vector<Span> twins_of(const std::vector<Span>& own, const py::list& tensors, Index batch = 1,
                             Index samples = 1) {
    if (tensors.size() != own.size()) throw py::type_error("wrong number of tensors");
    std::vector<Span> spans;
    for (py::handle tensor : tensors) {
      spans.push_back(span_of(tensor));
      if (spans.back().bytes * samples != own[spans.size() - 1].bytes * batch)
        throw py::type_error("wrong size");
    }
    return spans;
  }

  std::vector<py::object> kept_;
  std::vector<Span> inputs_, outputs_;
  std::vector<Call> calls_;
  std::vector<Index> memory_;
};

}  // namespace tsfast::abi
