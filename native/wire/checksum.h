// The Internet checksum (RFC 1071). A "sum" is the folded one's complement sum, not yet inverted.
#pragma once

#include <vector>

#include "wire/ip.h"

namespace widetcp {

struct SumKernel {
  const char* name;
  uint16_t (*sum)(Bytes);
};

// The kernels that this processor can run: the scalar reference first, the fastest last.
std::vector<SumKernel> sumKernels();

// Sums up to 1 MiB with the fastest kernel.
uint16_t sum(Bytes bytes);

inline uint16_t fold(uint64_t total) {
  while (total >> 16 != 0) total = (total & 0xffff) + (total >> 16);
  return static_cast<uint16_t>(total);
}

// RFC 9293 3.1. The 0xffff words of two mapped IPv4 addresses add nothing, so one rule fits both families.
inline uint16_t pseudoHeaderSum(const Path& path, size_t length, uint8_t protocol = kProtocolTcp) {
  uint64_t total = protocol + length;
  for (size_t i = 0; i < 4; i++) total += uint64_t{path.local.words[i]} + path.remote.words[i];
  return fold(total);
}

}  // namespace widetcp
