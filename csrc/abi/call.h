// A kernel with its arguments read and checked, and a sequence of such calls that can be replayed.
#pragma once

#include <algorithm>
#include <cstring>
#include <string>

#include "abi/tensors.h"
#include "abi/threads.h"

namespace tsfast::abi {

struct Kernel {
  const TensorReader& reader;
  const Entry& entry;
  PyMethodDef definition;
};

class Call {
 public:
  Call(const Kernel& kernel, PyObject* const* values, int count)
      : reader_(kernel.reader), entry_(kernel.entry), args_(count) {
    if (count != entry_.param_count) fail("wrong number of arguments");
    buffers_.reserve(count);
    for (int i = 0; i < count; ++i) args_[i] = convert(values[i], entry_.params[i]);
    link_buffers();
  }
  Call(Call&&) = default;

  // The same call on other memory: its i-th tensor with elements lies `offsets[i]` bytes after the
  // first element of `bases[i]`.
  Call(const Call& other, PyObject* const* bases, const std::vector<Index>& offsets)
      : reader_(other.reader_), entry_(other.entry_), args_(other.args_), buffers_(other.buffers_) {
    const Index* offset = offsets.data();
    for (Buffer& buffer : buffers_) {
      if (buffer.data) buffer.data = reader_.address(*bases++) + *offset++;
    }
    link_buffers();
  }

  // Needs no GIL.
  void run(Threads threads) const { entry_.call(args_.data(), threads); }
  void run_without_gil() const {
    const Threads threads = threads_for(reader_.threads());
    py::gil_scoped_release unlocked;
    run(threads);
  }

  bool reads_copies() const { return !copies_.empty(); }
  std::size_t tensor_count() const {
    return std::count_if(buffers_.begin(), buffers_.end(), [](const Buffer& b) { return b.data; });
  }

 private:
  void link_buffers() {
    const Buffer* next = buffers_.data();
    for (Arg& arg : args_) {
      arg.buffers = next;
      next += arg.count;
    }
  }

  [[noreturn]] void fail(const std::string& why) const {
    throw py::type_error(std::string(entry_.name) + ": " + why);
  }

  Arg convert(py::handle value, const Param& param) {
    Arg arg{};
    const std::size_t before = buffers_.size();
    if (param.kind == Kind::Integer) arg.integer = value.cast<Index>();
    if (param.kind == Kind::Real) arg.real = value.cast<double>();
    if (param.kind == Kind::Tensor) buffers_.push_back(describe(value, param));
    if (param.kind == Kind::TensorList && !value.is_none()) {
      for (py::handle item : value) buffers_.push_back(describe(item, param));
    }
    arg.count = buffers_.size() - before;
    return arg;
  }

  Buffer describe(py::handle tensor, const Param& param) {
    Buffer buffer{};
    if (tensor.is_none()) return buffer;
    const TensorInfo info = reader_.read(tensor, memory_);
    if (!(param.integral ? info.is_int64() : info.is_float32())) {
      fail("a tensor has the wrong dtype");
    }
    const int merged = info.rank - param.rank;
    const bool padded = merged < 0 && param.rank == kMaxRank && param.layout == Layout::Strided;
    if (merged != 0 && param.layout != Layout::Merged && !padded)
      fail("a tensor has the wrong rank");
    std::fill_n(buffer.size, kMaxRank, 1);
    Index count = 1;
    bool dense = true;
    for (int axis = info.rank - 1; axis >= 0; --axis) {
      const Index size = info.size[axis];
      const Index stride = size == 1 ? count : info.stride[axis];  // torch's is then arbitrary
      buffer.size[std::max(0, axis - merged)] *= size;
      if (axis >= merged) buffer.stride[axis - merged] = stride;
      dense &= stride == count;
      count *= size;
    }
    if (count == 0) return buffer;
    if (param.layout != Layout::Strided && !dense) {
      if (param.writable) fail("an output is not contiguous");
      copies_.push_back(tensor.attr("contiguous")());
      return describe(copies_.back(), param);
    }
    buffer.data = info.data + info.byte_offset;
    return buffer;
  }

  const TensorReader& reader_;
  const Entry& entry_;
  std::vector<Arg> args_;
  std::vector<Buffer> buffers_;
  std::vector<Index> memory_;
  std::vector<py::object> copies_;
};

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

 private:
  struct Span {
    char* data;
    std::size_t bytes;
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

  std::vector<Span> twins_of(const std::vector<Span>& own, const py::list& tensors) {
    if (tensors.size() != own.size()) throw py::type_error("wrong number of tensors");
    std::vector<Span> spans;
    for (py::handle tensor : tensors) {
      spans.push_back(span_of(tensor));
      if (spans.back().bytes != own[spans.size() - 1].bytes) throw py::type_error("wrong size");
    }
    return spans;
  }

  std::vector<py::object> kept_;
  std::vector<Span> inputs_, outputs_;
  std::vector<Call> calls_;
  std::vector<Index> memory_;
};

}  // namespace tsfast::abi
