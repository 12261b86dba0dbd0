// What a kernel library and the binding module agree on. A library is a linked list of entries,
// each of which describes its own parameters, so the bindings know no kernel by name.
#pragma once

#include <cstdint>

namespace tsfast {

using Index = std::int64_t;

namespace abi {

constexpr int kMaxRank = 5;

// The last three are for parameters alone. `Real` takes float32 and the two half types, and `Any`
// takes those, int64 or bool. `Scalar` takes float32, float64, int32, int64 or bool.
enum class Element {
  Float32,
  Int64,
  Int8,
  Bool,
  BFloat16,
  Float16,
  Int32,
  Float64,
  Real,
  Any,
  Scalar
};

constexpr bool takes(Element param, Element given) {
  if (param == Element::Real) {
    return given == Element::Float32 || given == Element::BFloat16 || given == Element::Float16;
  }
  if (param == Element::Any) {
    return takes(Element::Real, given) || given == Element::Int64 || given == Element::Bool;
  }
  if (param == Element::Scalar) {
    return given != Element::Int8 && given != Element::BFloat16 && given != Element::Float16;
  }
  return given == param;
}

struct Buffer {
  void* data;
  Element element;
  Index size[kMaxRank];
  Index stride[kMaxRank];  // in elements
};

enum class Kind { Integer, Real, Tensor, TensorList };

enum class Layout { Strided, Dense, Merged };

struct Param {
  Kind kind;
  int rank = 0;
  Element element = Element::Float32;
  Layout layout = Layout::Strided;
  bool writable = false;
};

struct Arg {
  Index integer;
  double real;
  const Buffer* buffers;
  Index count;
};

// How many threads a call may use, and how to run task(context, 0) to task(context, tasks - 1) on
// them. The libraries link no runtime of their own.
struct Threads {
  using Task = void (*)(const void* context, int number);
  int count;
  void (*run)(int count, int tasks, Task task, const void* context);
};

struct Entry {
  const char* name;
  const Param* params;
  int param_count;
  void (*call)(const Arg* args, Threads threads);
  const Entry* next;
};

}  // namespace abi
}  // namespace tsfast
