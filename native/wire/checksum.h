// These functions compute the Internet checksum (RFC 1071). A "sum" is the folded one's complement sum, not
// yet inverted.
#pragma once

#include <vector>

#include "wire/ip.h"

namespace widetcp {

struct SumImplementation {
  const char* name;
  uint16_t (*sum)(Bytes);
};

// Lists the implementations that this processor can run, from the scalar reference to the fastest, so that
// tests can compare them.
std::vector<SumImplementation> sumImplementations();

// Sums `bytes` with the fastest implementation. More than 1 MiB could overflow its vector lanes.
uint16_t sum(Bytes bytes);

inline uint16_t fold(uint64_t total) {
  while (total >> 16 != 0) total = (total & 0xffff) + (total >> 16);
  return static_cast<uint16_t>(total);
}

// Sums the pseudo-header (RFC 9293 3.1). The 0xffff words of IPv4-mapped addresses add nothing to a one's
// complement sum, so the same code serves both families.
inline uint16_t pseudoHeaderSum(const Path& path, size_t length, uint8_t protocol = kProtocolTcp) {
  uint64_t total = protocol + length;
  for (size_t i = 0; i < 4; i++) total += uint64_t{path.local.words[i]} + path.remote.words[i];
  return fold(total);
}

}  // namespace widetcp
