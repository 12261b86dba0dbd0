// Runs the kernels of another platform under an emulator, for `make test-arm` and `test-windows`.
// With SERVER this is the emulated program, linked with the kernels. Without, it is a kernel
// library for the host that starts the command in TSFAST_EMULATED, and passes each call's memory to
// it and back.
#include <fcntl.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <deque>
#include <stdexcept>
#include <string>

#include "abi/export.h"

namespace tsfast::abi {
namespace {

FILE *in = stdin, *out = stdout;

template <class T>
void send(const T* values, Index count = 1) {
  if (count) std::fwrite(values, sizeof(T), count, out);
}

template <class T>
void receive(T* values, Index count = 1) {
  std::fflush(out);
  if (count && std::fread(values, sizeof(T), count, in) != std::size_t(count)) std::_Exit(1);
}

Index bytes_of(const Buffer& buffer, const Param& param) {
  Index last = 0;
  for (int axis = 0; axis < param.rank; ++axis) {
    last += (buffer.size[axis] - 1) * buffer.stride[axis];
  }
  const Index size = buffer.element == Element::Int64       ? 8
                     : buffer.element == Element::Float32   ? 4
                     : takes(Element::Real, buffer.element) ? 2
                                                            : 1;
  return buffer.data ? (last + 1) * size : 0;
}

template <class Visit>
void for_outputs(const Entry& entry, const Arg* args, Visit visit) {
  for (int i = 0; i < entry.param_count; ++i) {
    for (Index j = 0; entry.params[i].writable && j < args[i].count; ++j) {
      const Buffer& buffer = args[i].buffers[j];
      visit(static_cast<char*>(buffer.data), bytes_of(buffer, entry.params[i]));
    }
  }
}

struct Text {
  int number;
  char text[252];
};

Text text_of(int number, const char* text) {
  Text result{number};
  std::snprintf(result.text, sizeof result.text, "%s", text);
  return result;
}

enum Outcome { Done, BadIndex, BadValue };

#if defined(SERVER)

void serve(const Entry& entry, int threads) {
  std::vector<Arg> args(entry.param_count);
  std::deque<std::vector<Buffer>> buffers;
  std::deque<std::vector<char>> memory;
  for (int i = 0; i < entry.param_count; ++i) {
    receive(&args[i]);
    for (Buffer& buffer : buffers.emplace_back(args[i].count)) {
      receive(&buffer);
      auto& bytes = memory.emplace_back(bytes_of(buffer, entry.params[i]));
      receive(bytes.data(), bytes.size());
      if (buffer.data) buffer.data = bytes.data();
    }
    args[i].buffers = buffers.back().data();
  }
  const auto in_turn = [](int, int tasks, Threads::Task task, const void* context) {
    for (int number = 0; number < tasks; ++number) task(context, number);
  };
  Text outcome{Done};
  try {
    entry.call(args.data(), {threads, in_turn});
  } catch (const std::out_of_range& error) {
    outcome = text_of(BadIndex, error.what());
  } catch (const std::exception& error) {
    outcome = text_of(BadValue, error.what());
  }
  for_outputs(entry, args.data(), send<char>);
  send(&outcome);
}

#else

std::deque<Entry> remote;

void forward(int number, const Arg* args, int threads) {
  const Entry& entry = remote[number];
  const int request[] = {number, threads};
  send(request, 2);
  for (int i = 0; i < entry.param_count; ++i) {
    send(args + i);
    for (const Buffer* buffer = args[i].buffers; buffer < args[i].buffers + args[i].count;
         ++buffer) {
      send(buffer);
      send(static_cast<const char*>(buffer->data), bytes_of(*buffer, entry.params[i]));
    }
  }
  for_outputs(entry, args, receive<char>);
  Text outcome;
  receive(&outcome);
  if (outcome.number == BadIndex) throw std::out_of_range(outcome.text);
  if (outcome.number == BadValue) throw std::invalid_argument(outcome.text);
}

template <int... Number>
auto forwarders(std::integer_sequence<int, Number...>) {
  return std::array{
      +[](const Arg* args, Threads threads) { forward(Number, args, threads.count); }...};
}

const bool started = [] {
  int down[2], up[2];
  if (pipe(down) || pipe(up)) std::abort();
  if (fork() == 0) {
    dup2(down[0], 0);
    dup2(up[1], 1);
    close(down[1]);
    execlp("sh", "sh", "-c", "exec $TSFAST_EMULATED", nullptr);
  }
  close(up[1]);
  in = fdopen(up[0], "r");
  out = fdopen(down[1], "w");
  const auto calls = forwarders(std::make_integer_sequence<int, 200>{});
  for (;;) {
    Text* name = new Text;
    receive(name);
    if (name->number < 0) return true;
    Param* params = new Param[name->number];
    receive(params, name->number);
    entries = &remote.emplace_back(
        Entry{name->text, params, name->number, calls.at(remote.size()), entries});
  }
}();

#endif

}  // namespace
}  // namespace tsfast::abi

#if defined(SERVER)
int main() {
  using namespace tsfast::abi;
#if defined(_WIN32)
  _setmode(0, _O_BINARY);
  _setmode(1, _O_BINARY);
#endif
  std::vector<const Entry*> known;
  for (const Entry* entry = entries; entry; entry = entry->next) {
    const Text name = text_of(entry->param_count, entry->name);
    send(&name);
    send(entry->params, entry->param_count);
    known.push_back(entry);
  }
  const Text end{-1};
  send(&end);
  for (int request[2];;) {
    receive(request, 2);
    serve(*known.at(request[0]), request[1]);
  }
}
#endif
