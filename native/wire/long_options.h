// This file reads the Long Options (LO) option, which extends the header past Data Offset
// (draft-eddy-tcp-loo-00 3).
#pragma once

#include <optional>

#include "wire/bytes.h"

namespace widetcp {

// Returns the header length that the option's `value` declares, in bytes, or nothing if it is inconsistent
// with the segment.
inline std::optional<size_t> loHeaderLength(Bytes value, size_t dataOffset, size_t segmentLength) {
  if (value.size() != 2) return std::nullopt;
  const size_t headerLength = 4 * size_t{load16(value.data())};
  if (headerLength < dataOffset || headerLength > segmentLength) return std::nullopt;
  return headerLength;
}

}  // namespace widetcp
