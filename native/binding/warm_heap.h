// Keeps glibc from giving back the heap that a bulk receiver is about to use again.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdlib>

namespace widetcp {

// V8 frees received buffers tens of megabytes at a time. glibc then gives the top of its heap back,
// and the next buffers fault it in again, which can halve a bulk transfer. Freeing one mapped block
// makes glibc keep twice that block's size, unless the user has set its thresholds (mallopt(3)).
inline void keepHeapWarmFor(size_t payloadBytes) {
  constexpr size_t kBulkBytes = size_t{16} << 10;
  // glibc learns nothing from a block of 32 MiB or more.
  constexpr size_t kBlockBytes = size_t{31} << 20;
  static std::atomic<bool> isDone = false;
  if (payloadBytes < kBulkBytes || isDone.load(std::memory_order_relaxed)) return;
  isDone = true;
  // Volatile, or the compiler would drop the pair. No page of the block is filled.
  void* volatile block = std::malloc(kBlockBytes);
  std::free(block);
}

}  // namespace widetcp
