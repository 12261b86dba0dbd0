// A kernel with its arguments read and checked.
#pragma once

#include <algorithm>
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
    const std::optional<Element> element = info.element();
    if (!element || !takes(param.element, *element)) fail("a tensor has the wrong dtype");
    buffer.element = *element;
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

}  // namespace tsfast::abi
