// Data Offset 0 to 4 (draft-kohler-tcpm-extopt-00 2).
#pragma once

#include <array>

#include "wire/tcp.h"

namespace widetcp {

// The length of the header, in a segment of `segmentLength` bytes whose Data Offset is `code`.
inline size_t extendedHeaderLength(size_t code, size_t segmentLength) {
  constexpr std::array<size_t, 4> kOptionBytes{48, 64, 128, 256};
  return code < kOptionBytes.size() ? kTcpHeaderBytes + kOptionBytes[code] : segmentLength;
}

}  // namespace widetcp
