// Typed views of tensors, and TSFAST_EXPORT, which makes a function of views callable from Python.
// A parameter may also be a struct of views and numbers that lists them in `fields()`. Python
// passes those one by one.
#pragma once

#include <array>
#include <stdexcept>
#include <tuple>
#include <type_traits>
#include <utility>
#include <vector>

#include "abi/abi.h"

namespace tsfast {

// An element that may be float32, bfloat16 or float16. See simd/real.h.
struct Real;
template <class T>
struct Pointer;

template <class T>
constexpr bool kIsReal = std::is_same_v<const T, const Real>;
template <class T>
using Address = std::conditional_t<kIsReal<T>, Pointer<T>, T*>;
// For conversions that lose nothing: from float to Real, and from either to const.
template <class From, class To>
using IfConverts = std::enable_if_t<!std::is_same_v<From, To> && !std::is_void_v<To> &&
                                    std::is_convertible_v<Address<From>, Address<To>>>;

// A tensor with any strides. None, and a tensor with no elements, are false. A view of the greatest
// rank takes a tensor of any lower one, as broadcasting would.
template <class T, int Rank>
struct View {
  Address<T> data = nullptr;
  std::array<Index, Rank> size = {}, stride = {};

  explicit operator bool() const { return bool(data); }
  template <class U, class = IfConverts<T, U>>
  operator View<U, Rank>() const {
    return {data, size, stride};
  }

  Index numel() const {
    Index count = 1;
    for (Index extent : size) count *= extent;
    return count;
  }

  // Address of an element; indices left out are zero.
  template <class... Indices>
  Address<T> at(Indices... indices) const {
    Index offset = 0, axis = 0;
    ((offset += indices * stride[axis++]), ...);
    return data + offset;
  }
};

// A row-major tensor. The bindings copy an input that is not one.
template <class T, int Rank>
struct Dense : View<T, Rank> {
  template <class U, class = IfConverts<T, U>>
  operator Dense<U, Rank>() const {
    return {{this->data, this->size, this->stride}};
  }
};

// The same for a tensor of any rank, with its leading axes merged until Rank are left.
template <class T, int Rank>
struct Merged : Dense<T, Rank> {
  template <class U, class = IfConverts<T, U>>
  operator Merged<U, Rank>() const {
    return {{{this->data, this->size, this->stride}}};
  }
};

// A tensor of floating-point, int64 or bool elements. T is void or const void.
template <class T, int Rank>
struct Any : View<T, Rank> {
  abi::Element element = abi::Element::Float32;

  bool is_half() const {
    return element == abi::Element::BFloat16 || element == abi::Element::Float16;
  }
  auto reals() const {
    return Pointer<std::conditional_t<std::is_const_v<T>, const Real, Real>>(this->data, element);
  }

  // Calls body(data), with a pointer of the elements' type.
  template <class Body>
  void visit(Body body) const {
    if (element == abi::Element::Float32) return body(as<float>());
    if (element == abi::Element::Int64) return body(as<Index>());
    if (is_half()) throw std::invalid_argument("this kernel does not take half precision");
    body(as<bool>());
  }

  template <class E>
  auto* as() const {
    return static_cast<std::conditional_t<std::is_const_v<T>, const E, E>*>(this->data);
  }
};

template <int Rank>
using AnyIn = Any<const void, Rank>;
template <int Rank>
using AnyOut = Any<void, Rank>;
template <int Rank>
using In = View<const float, Rank>;
template <int Rank>
using Out = View<float, Rank>;
template <int Rank>
using DenseIn = Dense<const float, Rank>;
template <int Rank>
using DenseOut = Dense<float, Rank>;
using FlatIn = Merged<const float, 1>;
using FlatOut = Merged<float, 1>;
using RowsIn = Merged<const float, 2>;
using RowsOut = Merged<float, 2>;

// torch.get_num_threads() of the calling thread, for the length of a call.
inline thread_local int thread_limit = 1;
inline thread_local decltype(abi::Threads::run) run_tasks = nullptr;

namespace abi {

template <class T>
constexpr Element element_of() {
  if constexpr (std::is_void_v<T>) {
    return Element::Any;
  } else if constexpr (kIsReal<T>) {
    return Element::Real;
  } else {
    if (std::is_floating_point_v<T>) return Element::Float32;
    return sizeof(T) == 1 ? Element::Int8 : Element::Int64;
  }
}

template <class T>
struct Decode {
  static constexpr Param param{std::is_floating_point_v<T> ? Kind::Real : Kind::Integer};
  static T from(const Arg& arg) {
    if constexpr (std::is_floating_point_v<T>) return static_cast<T>(arg.real);
    return static_cast<T>(arg.integer);
  }
};

template <class T, int Rank>
struct Decode<View<T, Rank>> {
  static constexpr Param param{Kind::Tensor, Rank, element_of<T>(), Layout::Strided,
                               !std::is_const_v<T>};
  static View<T, Rank> from(const Arg& arg) {
    View<T, Rank> view;
    if constexpr (kIsReal<T>) {
      view.data = {arg.buffers->data, arg.buffers->element};
    } else {
      view.data = static_cast<T*>(arg.buffers->data);
    }
    for (int axis = 0; axis < Rank; ++axis) {
      view.size[axis] = arg.buffers->size[axis];
      view.stride[axis] = arg.buffers->stride[axis];
    }
    return view;
  }
};

template <class T, int Rank>
struct Decode<Dense<T, Rank>> {
  static constexpr Param param{Kind::Tensor, Rank, element_of<T>(), Layout::Dense,
                               !std::is_const_v<T>};
  static Dense<T, Rank> from(const Arg& arg) { return {Decode<View<T, Rank>>::from(arg)}; }
};

template <class T, int Rank>
struct Decode<Merged<T, Rank>> {
  static constexpr Param param{Kind::Tensor, Rank, element_of<T>(), Layout::Merged,
                               !std::is_const_v<T>};
  static Merged<T, Rank> from(const Arg& arg) { return {Decode<Dense<T, Rank>>::from(arg)}; }
};

template <class T, int Rank>
struct Decode<Any<T, Rank>> {
  static constexpr Param param = Decode<View<T, Rank>>::param;
  static Any<T, Rank> from(const Arg& arg) {
    return {Decode<View<T, Rank>>::from(arg), arg.buffers->element};
  }
};

template <class V>
struct Decode<std::vector<V>> {
  static constexpr Param item = Decode<V>::param;
  static constexpr Param param{Kind::TensorList, item.rank, item.element, item.layout,
                               item.writable};
  static std::vector<V> from(const Arg& arg) {
    std::vector<V> views;
    for (Index i = 0; i < arg.count; ++i) {
      views.push_back(Decode<V>::from({0, 0, arg.buffers + i, 1}));
    }
    return views;
  }
};

template <class T, class = void>
constexpr bool kHasFields = false;
template <class T>
constexpr bool kHasFields<T, std::void_t<decltype(std::declval<T>().fields())>> = true;

// Calls visit(leaf) for each view, list and number within `value`, in order.
template <class T, class Visit>
void for_leaves(T& value, Visit visit) {
  if constexpr (kHasFields<T>) {
    std::apply([&](auto&... field) { (for_leaves(field, visit), ...); }, value.fields());
  } else {
    visit(value);
  }
}

inline const Entry* entries = nullptr;

template <auto Function>
struct Exported;

template <class... Params, void (*Function)(Params...)>
struct Exported<Function> : Entry {
  struct Arguments {
    std::tuple<std::decay_t<Params>...> values;
    auto& fields() { return values; }
  };

  static void enter(const Arg* args, Threads threads) {
    thread_limit = threads.count;
    run_tasks = threads.run;
    Arguments arguments;
    for_leaves(arguments,
               [&](auto& leaf) { leaf = Decode<std::decay_t<decltype(leaf)>>::from(*args++); });
    std::apply(Function, arguments.values);
  }

  explicit Exported(const char* name) {
    Arguments arguments;
    for_leaves(arguments, [&](auto& leaf) {
      described.push_back(Decode<std::decay_t<decltype(leaf)>>::param);
    });
    static_cast<Entry&>(*this) = {name, described.data(), int(described.size()), enter, entries};
    entries = this;
  }

  std::vector<Param> described;
};

extern "C" __attribute__((visibility("default"), used)) inline const Entry* tsfast_entries() {
  return entries;
}

}  // namespace abi
}  // namespace tsfast

#define TSFAST_EXPORT(function) \
  static const ::tsfast::abi::Exported<function> function##_entry(#function)
