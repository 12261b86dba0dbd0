// Runs a plan: a sequence of kernel calls, on constants and on one buffer for each busy thread.
//
// A plan is plain data (see tsfast/serving/table.py), so nothing here needs torch. Each offset,
// size and stride is a polynomial in the request's sizes. A batch of independent samples is served
// in parts of any size up to the one for which the buffer was laid out.
#pragma once

#include <pybind11/stl.h>

#include <chrono>
#include <cstring>
#include <exception>
#include <map>
#include <memory>

#include "abi/call.h"
#include "abi/pool.h"
#include "abi/sizes.h"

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

struct Span {
  char* data;
  Index bytes;

  Span part(Index first, Index count, Index total) const {
    return {data + bytes / total * first, bytes / total * count};
  }

  void fill_from(Span source, Threads threads) const {
    const Index parts = bytes < 1 << 18 ? 1 : threads.count;
    const auto copy = [&](Index i) {
      const Index first = bytes * i / parts, end = bytes * (i + 1) / parts;
      if (bytes) std::memcpy(data + first, source.data + first, end - first);
    };
    const auto enter = [](const void* job, int i) { (*static_cast<decltype(&copy)>(job))(i); };
    parts > 1 ? threads.run(threads.count, parts, enter, &copy) : copy(0);
  }
};

// A tensor of a plan. Its layout is the offset, then the sizes, then the strides, in elements.
class Place {
 public:
  explicit Place(py::handle view) : memory_(view["memory"].cast<Index>()) {
    for (py::handle number : view["layout"]) layout_.emplace_back(number);
    const auto dtype = view["dtype"].cast<std::string>();
    const std::size_t digits = dtype.find_first_of("123456789");
    const std::string family = dtype.substr(0, digits);
    bits_ = digits == dtype.npos ? 8 : std::stoi(dtype.substr(digits));
    const std::map<std::string, std::uint8_t> kinds = {{"int", TensorInfo::kInteger},
                                                       {"float", TensorInfo::kFloat},
                                                       {"bfloat", TensorInfo::kBFloat},
                                                       {"bool", TensorInfo::kBool}};
    kind_ = kinds.count(family) ? kinds.at(family) : TensorInfo::kComplex;  // no kernel takes it
    require(layout_.size() % 2 == 1, "a layout is incomplete");
    require(bits_ >= 8 && bits_ <= 128, "a dtype is unknown");
  }

  bool is_constant() const { return memory_ != 0; }

  // Writes its layout, and returns the bytes of its elements.
  Index evaluate(const Values& values, Values& layout) const {
    layout.clear();
    for (const Polynomial& number : layout_) layout.push_back(number.at(values));
    require(*std::min_element(layout.begin(), layout.end()) >= 0, kOutside);
    Index bytes = bits_ / 8;
    for (std::size_t i = 1; i <= layout.size() / 2; ++i)
      require(!__builtin_mul_overflow(bytes, layout[i], &bytes), kOutside);
    return bytes;
  }

  // Checks that all its elements lie within its memory. The result points into `layout`.
  TensorInfo at(const Values& values, const std::vector<Span>& memories, Values& layout) const {
    require(memory_ >= 0 && memory_ < Index(memories.size()), kOutside);
    const Index bytes = evaluate(values, layout);
    const int rank = layout.size() / 2;
    const Index *size = layout.data() + 1, *stride = size + rank;
    double last = layout[0];
    for (int axis = 0; axis < rank; ++axis) last += double(size[axis] - 1) * stride[axis];
    const Span memory = memories[memory_];
    require(bytes == 0 || (last + 1) * (bits_ / 8) <= memory.bytes, kOutside);
    char* data = bytes == 0 ? nullptr : memory.data + layout[0] * (bits_ / 8);
    return {data, 1, 0, rank, kind_, std::uint8_t(bits_), 1, size, stride, 0};
  }

 private:
  static constexpr const char* kOutside = "a tensor lies outside its memory";
  Index memory_;  // 0 is the buffer
  std::vector<Polynomial> layout_;
  std::uint8_t kind_;
  int bits_;
};

inline Span span_of(const TensorInfo& info) {
  Index bytes = info.bits / 8;
  for (int axis = 0; axis < info.rank; ++axis) bytes *= info.size[axis];
  return {info.data + info.byte_offset, bytes};
}

// A call of a kernel; or of a Python function, which takes the address of the buffer.
struct Step {
  const Entry* entry = nullptr;
  py::object function;
  std::vector<Arg> args;
  std::vector<std::optional<Place>> tensors;  // of all the arguments, in order
  std::map<int, Polynomial> sizes;            // the scalar arguments that depend on the request
  bool needs_one_part;                        // it may fail for all other parts of a batch

  Step(py::handle call, const Entry* library)
      : needs_one_part(call["needs_one_part"].cast<bool>()) {
    if (!py::isinstance<py::str>(call["kernel"])) {
      function = call["kernel"];
      return;
    }
    const auto name = call["kernel"].cast<std::string>();
    for (entry = library; entry && entry->name != name;) entry = entry->next;
    if (!entry) throw std::invalid_argument("this build has no kernel " + name);
    const py::sequence values = call["args"];
    if (int(values.size()) != entry->param_count) refuse(*entry, "wrong number of arguments");
    for (int i = 0; i < entry->param_count; ++i) args.push_back(read(values[i], entry->params[i]));
  }

 private:
  Arg read(const py::object& value, const Param& param) {
    const auto add = [&](py::handle view) {
      tensors.push_back(view.is_none() ? std::nullopt : std::optional(Place(view)));
      require(!(param.writable && tensors.back() && tensors.back()->is_constant()),
              "a kernel writes to a constant");
    };
    Arg arg{};
    const std::size_t before = tensors.size();
    const bool is_scalar = param.kind == Kind::Integer || param.kind == Kind::Real;
    if (is_scalar && py::isinstance<py::list>(value)) {
      sizes.emplace(args.size(), value);
      return arg;
    }
    if (param.kind == Kind::Integer) arg.integer = value.cast<Index>();
    if (param.kind == Kind::Real) arg.real = value.cast<double>();
    if (param.kind == Kind::Tensor) add(value);
    if (param.kind == Kind::TensorList && !value.is_none()) {
      for (py::handle item : value) add(item);
    }
    arg.count = tensors.size() - before;
    return arg;
  }
};

// What follows from the sizes of a request's inputs.
struct Shapes {
  Values values;  // the first counts the samples of the whole batch
  std::vector<Index> input_bytes, output_bytes;
  std::vector<std::pair<Values, Values>> outputs;  // their sizes and strides
  Index buffer_bytes;
};

class Sequence {
 public:
  // `constants` holds addresses and lengths. The caller keeps that memory alive.
  Sequence(const Entry* library, const py::dict& table,
           const std::vector<std::pair<std::uintptr_t, Index>>& constants)
      : most_samples_(table["most_samples"].cast<Index>()),
        thread_samples_(table["thread_samples"].cast<Index>()),
        guards_(table),
        samples_(table["samples"]),
        buffer_bytes_(table["buffer_bytes"]),
        memories_{{nullptr, 0}} {
    require(most_samples_ > 0 && thread_samples_ > 0, "a size is zero");
    for (const auto& [address, bytes] : constants) {
      memories_.push_back({reinterpret_cast<char*>(address), bytes});
    }
    for (py::handle view : table["inputs"]) inputs_.emplace_back(view);
    for (py::handle view : table["outputs"]) outputs_.emplace_back(view);
    for (py::handle call : table["calls"]) steps_.emplace_back(call, library);
    for (const Place& input : inputs_) require(!input.is_constant(), "an input is a constant");
    idle_.push_back(std::make_unique<Lane>(memories_));
    const std::optional<Shapes> example = shapes(guards_.example);
    require(example.has_value(), "the example fails the guards");
    for (Index samples : {most_samples_, Index(1)}) bound(*idle_[0], *example, samples);
  }

  // Nothing, if the plan does not take these sizes. They are those of all the inputs, in order.
  std::optional<Shapes> shapes(const Values& sizes) const {
    const std::optional<Values> values = guards_.values(sizes);
    if (!values) return {};
    Shapes found{*values, {}, {}, {}, buffer_bytes_.at(*values)};
    found.values[0] = samples_.at(*values);
    require(found.values[0] > 0 && found.buffer_bytes > 0, "a size is zero");
    Values layout;
    for (const Place& x : inputs_) found.input_bytes.push_back(x.evaluate(found.values, layout));
    for (const Place& y : outputs_) {
      found.output_bytes.push_back(y.evaluate(found.values, layout));
      const auto strides = layout.end() - layout.size() / 2;
      found.outputs.push_back({{layout.begin() + 1, strides}, {strides, layout.end()}});
    }
    return found;
  }

  // Inputs and outputs are dense tensors or arrays, with one sample after the other. The parts of
  // a large batch are shared among the threads. Otherwise each kernel shares its own work.
  void replay(const py::list& inputs, const py::list& outputs, const Shapes& shapes,
              int thread_count) {
    require(thread_count > 0, "a size is zero");
    const Index batch = shapes.values[0];
    const auto from = spans_of(inputs, shapes.input_bytes);
    const auto to = spans_of(outputs, shapes.output_bytes);
    const Threads all{thread_count, runtime.fork ? run_on_runtime : run_on_pool};
    const int count = batch >= std::max(2, thread_count) * thread_samples_ ? thread_count : 1;
    const Threads each{count > 1 ? 1 : thread_count, all.run};
    const Index parts = ((batch - 1) / most_samples_ / count + 1) * count;
    Loan loan(*this, count);
    std::atomic<Index> next = 0;
    std::vector<std::exception_ptr> failures(count);
    const auto serve = [&](int number) {
      Lane& lane = *loan.lanes[number];
      try {
        for (Index part; (part = next++) < parts;) {
          const Index first = batch * part / parts, samples = batch * (part + 1) / parts - first;
          if (samples == 0) continue;
          const Bound& own = bound(lane, shapes, samples);
          for (std::size_t i = 0; i < from.size(); ++i)
            own.inputs[i].fill_from(from[i].part(first, samples, batch), each);
          run(own, lane, each, parts > 1);
          for (std::size_t i = 0; i < to.size(); ++i)
            to[i].part(first, samples, batch).fill_from(own.outputs[i], each);
        }
      } catch (...) {
        failures[number] = std::current_exception();
        next = parts;
      }
    };
    {
      py::gil_scoped_release unlocked;
      const Turn turn;
      const auto enter = [](const void* job, int i) { (*static_cast<decltype(&serve)>(job))(i); };
      count > 1 ? all.run(count, count, enter, &serve) : serve(0);
    }
    for (const std::exception_ptr& failure : failures) {
      if (failure) std::rethrow_exception(failure);
    }
    if (parts > 1) require_one_part(loan, std::min(parts, batch));
  }

 private:
  // The steps' arguments, for one buffer and one set of values.
  struct Bound {
    std::vector<Span> inputs, outputs;
    std::vector<Arg> args;
    std::vector<Buffer> buffers;
  };

  struct Lane {
    static constexpr std::align_val_t kAlignment{64};
    explicit Lane(const std::vector<Span>& all) : memories(all) {}
    Lane(const Lane&) = delete;
    ~Lane() { operator delete(memories[0].data, kAlignment); }

    void reserve(Index bytes) {
      if (bytes <= memories[0].bytes) return;
      bounds.clear();
      char* data = static_cast<char*>(operator new(bytes, kAlignment));
      operator delete(memories[0].data, kAlignment);
      memories[0] = {data, bytes};
    }

    std::vector<Span> memories;
    std::map<Values, Bound> bounds;
    Values values;                    // of the part that it serves
    std::vector<const Step*> failed;  // those that need only one part, in this request
  };

  // The GIL protects the idle lanes.
  struct Loan {
    Loan(Sequence& sequence, int count) : idle(sequence.idle_) {
      for (int i = 0; i < count; ++i) {
        if (idle.empty()) idle.push_back(std::make_unique<Lane>(sequence.memories_));
        lanes.push_back(std::move(idle.back()));
        idle.pop_back();
        lanes.back()->failed.clear();
      }
    }
    ~Loan() { std::move(lanes.rbegin(), lanes.rend(), std::back_inserter(idle)); }

    std::vector<std::unique_ptr<Lane>>&idle, lanes;
  };

  const Bound& bound(Lane& lane, const Shapes& shapes, Index samples) const {
    constexpr std::size_t kMostSteps = 1 << 13;  // that a lane keeps bound, at about 500 bytes each
    Values& values = lane.values = shapes.values;
    values[0] = samples;
    if (const auto known = lane.bounds.find(values); known != lane.bounds.end())
      return known->second;
    lane.reserve(shapes.buffer_bytes);
    if (lane.bounds.size() * steps_.size() > kMostSteps) lane.bounds.clear();
    Bound made;
    std::vector<Index> layout;
    const auto located = [&](const Place& x) { return x.at(values, lane.memories, layout); };
    const auto add_ends = [&](const auto& places, const auto& bytes, std::vector<Span>& spans) {
      for (std::size_t i = 0; i < places.size(); ++i) {
        const TensorInfo info = located(places[i]);
        spans.push_back(span_of(info));
        Index last = 0;
        for (int axis = 0; axis < info.rank; ++axis)
          last += (info.size[axis] - 1) * info.stride[axis];
        const bool is_dense = !spans[i].bytes || (last + 1) * (info.bits / 8) == spans[i].bytes;
        require(is_dense && spans[i].bytes * shapes.values[0] == bytes[i] * samples,
                "an input or an output is not one block for each sample");
      }
    };
    add_ends(inputs_, shapes.input_bytes, made.inputs);
    add_ends(outputs_, shapes.output_bytes, made.outputs);
    for (const Step& step : steps_) {
      auto tensor = step.tensors.begin();
      for (std::size_t i = 0; i < step.args.size(); ++i) {
        made.args.push_back(step.args[i]);
        if (const auto size = step.sizes.find(i); size != step.sizes.end())
          made.args.back().real = made.args.back().integer = size->second.at(values);
        for (Index left = step.args[i].count; left > 0; --left, ++tensor) {
          const auto buffer =
              *tensor ? buffer_for(*step.entry, step.entry->params[i], located(**tensor))
                      : Buffer{};
          if (!buffer) refuse(*step.entry, "a tensor is not contiguous");
          made.buffers.push_back(*buffer);
        }
      }
    }
    link_buffers(made.args, made.buffers);
    return lane.bounds[values] = std::move(made);
  }

  void run(const Bound& own, Lane& lane, Threads threads, bool has_other_parts) const {
    const Arg* args = own.args.data();
    for (const Step& step : steps_) {
      try {
        if (step.entry) {
          step.entry->call(args, threads);
        } else {
          const py::gil_scoped_acquire locked;
          step.function(reinterpret_cast<std::uintptr_t>(lane.memories[0].data));
        }
      } catch (const std::runtime_error&) {
        if (!(step.needs_one_part && has_other_parts)) throw;
        lane.failed.push_back(&step);
      }
      args += step.args.size();
    }
  }

  static void require_one_part(const Loan& loan, Index parts) {
    std::map<const Step*, Index> counts;
    for (const auto& lane : loan.lanes) {
      for (const Step* step : lane->failed) {
        if (++counts[step] == parts) throw std::runtime_error("a value differs from the plan's");
      }
    }
  }

  static std::vector<Span> spans_of(const py::list& values, const std::vector<Index>& bytes) {
    require(values.size() == bytes.size(), "wrong number of tensors");
    std::vector<Span> spans;
    std::vector<Index> memory;
    for (py::handle value : values) {
      if (PyObject_CheckBuffer(value.ptr())) {
        const py::buffer_info array = py::reinterpret_borrow<py::buffer>(value).request();
        spans.push_back({static_cast<char*>(array.ptr), Index(array.size * array.itemsize)});
      } else {
        static const TensorReader* reader = nullptr;  // this imports torch
        if (!reader) reader = new TensorReader;
        spans.push_back(span_of(reader->read(value, memory)));
      }
      require(spans.back().bytes == bytes[spans.size() - 1], "a tensor has the wrong size");
    }
    return spans;
  }

  const Index most_samples_;    // in a part
  const Index thread_samples_;  // the fewest that are worth a thread of their own
  const Guards guards_;
  const Polynomial samples_, buffer_bytes_;
  std::vector<Span> memories_;
  std::vector<Place> inputs_, outputs_;
  std::vector<Step> steps_;
  std::vector<std::unique_ptr<Lane>> idle_;
};

}  // namespace tsfast::abi
