// This file keeps glibc from returning heap memory to the kernel when a bulk receiver is about to use it
// again.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdlib>

namespace widetcp {

// V8 frees received buffers tens of megabytes at a time. glibc then trims the top of its heap, and the next
// buffers fault it in again, which can halve the speed of a bulk transfer. Freeing one mapped block raises
// the trim threshold to twice its size, unless the user has set the thresholds (M_TRIM_THRESHOLD in
// mallopt(3)).
inline void raiseTrimThresholdFor(size_t payloadBytes) {
  constexpr size_t kBulkBytes = size_t{16} << 10;
  // glibc does not adjust its thresholds for a block of 32 MiB or more.
  constexpr size_t kBlockBytes = size_t{31} << 20;
  static std::atomic<bool> isDone = false;
  if (payloadBytes < kBulkBytes || isDone.load(std::memory_order_relaxed)) return;
  isDone = true;
  // The pointer is volatile so that the compiler keeps both calls. The block is never written, so it uses no
  // physical memory.
  void* volatile block = std::malloc(kBlockBytes);
  std::free(block);
}

}  // namespace widetcp
