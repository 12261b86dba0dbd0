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

[[noreturn]] inline void refuse(const Entry& entry, const std::string& why) {
  throw py::type_error(std::string(entry.name) + ": " + why);
}

// The tensor as this parameter takes it; nothing if it would have to be made contiguous first.
inline std::optional<Buffer> buffer_for(const Entry& entry, const Param& param,
                                        const TensorInfo& info) {
  Buffer buffer{};
  const std::optional<Element> element = info.element();
  if (!element || !takes(param.element, *element)) refuse(entry, "a tensor has the wrong dtype");
  buffer.element = *element;
  const int merged = info.rank - param.rank;
  const bool padded = merged < 0 && param.rank == kMaxRank && param.layout == Layout::Strided;
  if (merged != 0 && param.layout != Layout::Merged && !padded)
    refuse(entry, "a tensor has the wrong rank");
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
  if (param.layout != Layout::Strided && !dense) return {};
  buffer.data = info.data + info.byte_offset;
  return buffer;
}

// Points each argument to its own of the buffers, which are in the same order.
inline void link_buffers(std::vector<Arg>& args, const std::vector<Buffer>& buffers) {
  const Buffer* next = buffers.data();
  for (Arg& arg : args) {
    arg.buffers = next;
    next += arg.count;
  }
}

class Call {
 public:
  Call(const Kernel& kernel, PyObject* const* values, int count)
      : reader_(kernel.reader), entry_(kernel.entry), args_(count) {
    if (count != entry_.param_count) refuse(entry_, "wrong number of arguments");
    buffers_.reserve(count);
    for (int i = 0; i < count; ++i) args_[i] = convert(values[i], entry_.params[i]);
    link_buffers(args_, buffers_);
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
    link_buffers(args_, buffers_);
  }

  void run_without_gil() const {
    const Threads threads = threads_for(reader_.threads());
    py::gil_scoped_release unlocked;
    entry_.call(args_.data(), threads);
  }

  bool reads_copies() const { return !copies_.empty(); }
  std::size_t tensor_count() const {
    return std::count_if(buffers_.begin(), buffers_.end(), [](const Buffer& b) { return b.data; });
  }

 private:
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
    if (tensor.is_none()) return {};
    if (const auto buffer = buffer_for(entry_, param, reader_.read(tensor, memory_)))
      return *buffer;
    if (param.writable) refuse(entry_, "an output is not contiguous");
    copies_.push_back(tensor.attr("contiguous")());
    return describe(copies_.back(), param);
  }

  const TensorReader& reader_;
  const Entry& entry_;
  std::vector<Arg> args_;
  std::vector<Buffer> buffers_;
  std::vector<Index> memory_;
  std::vector<py::object> copies_;
};

}  // namespace tsfast::abi
