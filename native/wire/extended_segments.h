// Extended segments use the Data Offset values 0 to 4, which are otherwise invalid, to stand for longer
// headers (draft-kohler-tcpm-extopt-00 2).
#pragma once

#include <array>

#include "wire/tcp.h"

namespace widetcp {

// Returns the header length, in bytes, of a segment whose Data Offset is `code`. Code 4 means that the whole
// segment is header.
inline size_t extendedHeaderLength(size_t code, size_t segmentLength) {
  constexpr std::array<size_t, 4> kOptionBytes{48, 64, 128, 256};
  return code < kOptionBytes.size() ? kTcpHeaderBytes + kOptionBytes[code] : segmentLength;
}

}  // namespace widetcp
