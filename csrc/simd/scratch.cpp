#include "simd/scratch.h"

#include <new>
#include <vector>

namespace tsfast {
namespace {

#if defined(__SANITIZE_ADDRESS__)
constexpr std::size_t kPoolBytes = 0;  // a reused block would hide an overrun
#else
constexpr std::size_t kPoolBytes = 16 << 20;
#endif
constexpr std::size_t kPoolBlocks = 64;
constexpr std::align_val_t kAlignment{64};

struct Pool {
  std::vector<Block> blocks;  // oldest first
  std::size_t bytes = 0;

  Pool() { blocks.reserve(kPoolBlocks + 1); }
  ~Pool() {
    for (Block block : blocks) operator delete(block.data, kAlignment);
  }

  Block remove(std::vector<Block>::iterator which) {
    const Block block = *which;
    bytes -= block.bytes;
    blocks.erase(which);
    return block;
  }
};

// Each use of a thread's own variable is a call, in a shared library: fetch it once.
__attribute__((noinline)) Pool& own_pool() {
  thread_local Pool pool;
  return pool;
}

}  // namespace

Block take_block(std::size_t bytes) {
  alignas(64) static char nothing;
  if (bytes == 0) return {&nothing, 0};
  Pool& pool = own_pool();
  for (auto block = pool.blocks.end(); block != pool.blocks.begin();) {
    --block;  // the newest is the likeliest to be in cache
    if (block->bytes >= bytes && block->bytes <= 2 * bytes) return pool.remove(block);
  }
  return {operator new(bytes, kAlignment), bytes};
}

void return_block(Block block) {
  if (block.bytes == 0) return;
  if (block.bytes > kPoolBytes) return operator delete(block.data, kAlignment);
  Pool& pool = own_pool();
  pool.blocks.push_back(block);
  pool.bytes += block.bytes;
  while (pool.bytes > kPoolBytes || pool.blocks.size() > kPoolBlocks) {
    operator delete(pool.remove(pool.blocks.begin()).data, kAlignment);
  }
}

}  // namespace tsfast
