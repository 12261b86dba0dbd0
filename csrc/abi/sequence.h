// Runs a plan: a sequence of kernel calls, on constants and on one buffer for each busy thread.
//
// A plan is plain data (see tsfast/serving/table.py), so nothing here needs torch. Each offset,
// size and stride is `base + samples · growth`. A batch is served in parts of any size up to the
// one for which the buffer was laid out.
#pragma once

#include <pybind11/stl.h>

#include <chrono>
#include <cstring>
#include <exception>
#include <map>
#include <memory>

#include "abi/call.h"
#include "abi/pool.h"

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

inline void require(bool condition, const char* otherwise) {
  if (!condition) throw std::invalid_argument(otherwise);
}

// A tensor of a plan. Its layout is the offset, then the sizes, then the strides, in elements.
class Place {
 public:
  explicit Place(py::handle view)
      : memory_(view["memory"].cast<Index>()),
        base_(view["base"].cast<std::vector<Index>>()),
        growth_(view["growth"].cast<std::vector<Index>>()) {
    const auto dtype = view["dtype"].cast<std::string>();
    const std::size_t digits = dtype.find_first_of("123456789");
    const std::string family = dtype.substr(0, digits);
    bits_ = digits == dtype.npos ? 8 : std::stoi(dtype.substr(digits));
    const std::map<std::string, std::uint8_t> kinds = {{"int", TensorInfo::kInteger},
                                                       {"float", TensorInfo::kFloat},
                                                       {"bfloat", TensorInfo::kBFloat},
                                                       {"bool", TensorInfo::kBool}};
    kind_ = kinds.count(family) ? kinds.at(family) : TensorInfo::kComplex;  // no kernel takes it
    require(base_.size() % 2 == 1 && growth_.size() == base_.size(), "a layout is incomplete");
    require(bits_ >= 8 && bits_ <= 128, "a dtype is unknown");
  }

  bool is_constant() const { return memory_ != 0; }

  // Checks that all its elements lie within its memory. The result points into `layout`.
  TensorInfo at(Index samples, const std::vector<Span>& memories,
                std::vector<Index>& layout) const {
    constexpr const char* kOutside = "a tensor lies outside its memory";
    require(memory_ >= 0 && memory_ < Index(memories.size()), kOutside);
    layout.resize(base_.size());
    for (std::size_t i = 0; i < base_.size(); ++i) {
      require(!__builtin_mul_overflow(samples, growth_[i], &layout[i]) &&
                  !__builtin_add_overflow(base_[i], layout[i], &layout[i]) && layout[i] >= 0,
              kOutside);
    }
    const int rank = layout.size() / 2;
    const Index *size = layout.data() + 1, *stride = size + rank;
    double count = 1, last = layout[0];
    for (int axis = 0; axis < rank; ++axis) {
      count *= size[axis];
      last += double(size[axis] - 1) * stride[axis];
    }
    const Span memory = memories[memory_];
    require(count == 0 || (count < 1e15 && (last + 1) * (bits_ / 8) <= memory.bytes), kOutside);
    char* data = count == 0 ? nullptr : memory.data + layout[0] * (bits_ / 8);
    return {data, 1, 0, rank, kind_, std::uint8_t(bits_), 1, size, stride, 0};
  }

 private:
  Index memory_;  // 0 is the buffer
  std::vector<Index> base_, growth_;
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

class Sequence {
 public:
  // `constants` holds addresses and lengths. The caller keeps that memory alive.
  Sequence(const Entry* library, const py::dict& table,
           const std::vector<std::pair<std::uintptr_t, Index>>& constants)
      : most_samples_(table["most_samples"].cast<Index>()),
        thread_samples_(table["thread_samples"].cast<Index>()),
        memories_{{nullptr, table["buffer_bytes"].cast<Index>()}} {
    require(most_samples_ > 0 && thread_samples_ > 0 && memories_[0].bytes > 0, "a size is zero");
    for (const auto& [address, bytes] : constants) {
      memories_.push_back({reinterpret_cast<char*>(address), bytes});
    }
    for (py::handle view : table["inputs"]) inputs_.emplace_back(view);
    for (py::handle view : table["outputs"]) outputs_.emplace_back(view);
    for (py::handle call : table["calls"]) steps_.emplace_back(call, library);
    for (const Place& input : inputs_) require(!input.is_constant(), "an input is a constant");
    idle_.push_back(std::make_unique<Lane>(memories_));
    bound(*idle_[0], most_samples_);
    const Bound& one = bound(*idle_[0], 1);
    for (Span span : one.inputs) input_bytes_.push_back(span.bytes);
    for (Span span : one.outputs) output_bytes_.push_back(span.bytes);
  }

  // Inputs and outputs are dense tensors or arrays, with one sample after the other. The parts of
  // a large batch are shared among the threads. Otherwise each kernel shares its own work.
  void replay(const py::list& inputs, const py::list& outputs, Index batch, int thread_count) {
    require(batch > 0 && thread_count > 0, "a size is zero");
    const auto from = spans_of(inputs, input_bytes_, batch);
    const auto to = spans_of(outputs, output_bytes_, batch);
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
          const Bound& own = bound(lane, samples);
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
  // The steps' arguments, for one buffer and one number of samples.
  struct Bound {
    std::vector<Span> inputs, outputs;
    std::vector<Arg> args;
    std::vector<Buffer> buffers;
  };

  struct Lane {
    static constexpr std::align_val_t kAlignment{64};
    explicit Lane(const std::vector<Span>& all) : memories(all) {
      memories[0].data = static_cast<char*>(operator new(memories[0].bytes, kAlignment));
    }
    Lane(const Lane&) = delete;
    ~Lane() { operator delete(memories[0].data, kAlignment); }

    std::vector<Span> memories;
    std::map<Index, Bound> by_samples;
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

  const Bound& bound(Lane& lane, Index samples) const {
    if (const auto known = lane.by_samples.find(samples); known != lane.by_samples.end()) {
      return known->second;
    }
    Bound made;
    std::vector<Index> layout;
    const auto located = [&](const Place& x) { return x.at(samples, lane.memories, layout); };
    const auto add_ends = [&](const auto& places, const auto& bytes, std::vector<Span>& spans) {
      for (std::size_t i = 0; i < places.size(); ++i) {
        const TensorInfo info = located(places[i]);
        spans.push_back(span_of(info));
        Index last = 0;
        for (int axis = 0; axis < info.rank; ++axis)
          last += (info.size[axis] - 1) * info.stride[axis];
        const bool is_dense = !spans[i].bytes || (last + 1) * (info.bits / 8) == spans[i].bytes;
        require(is_dense && (bytes.empty() || spans[i].bytes == bytes[i] * samples),
                "an input or an output is not one block for each sample");
      }
    };
    add_ends(inputs_, input_bytes_, made.inputs);
    add_ends(outputs_, output_bytes_, made.outputs);
    for (const Step& step : steps_) {
      auto tensor = step.tensors.begin();
      for (std::size_t i = 0; i < step.args.size(); ++i) {
        made.args.push_back(step.args[i]);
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
    return lane.by_samples[samples] = std::move(made);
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

  static std::vector<Span> spans_of(const py::list& values, const std::vector<Index>& bytes,
                                    Index batch) {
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
      require(spans.back().bytes == bytes[spans.size() - 1] * batch, "a tensor has the wrong size");
    }
    return spans;
  }

  const Index most_samples_;    // in a part
  const Index thread_samples_;  // the fewest that are worth a thread of their own
  std::vector<Span> memories_;
  std::vector<Place> inputs_, outputs_;
  std::vector<Index> input_bytes_, output_bytes_;  // for one sample
  std::vector<Step> steps_;
  std::vector<std::unique_ptr<Lane>> idle_;
};

}  // namespace tsfast::abi
