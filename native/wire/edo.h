// This file reads the EDO Extension option, which extends the header past Data Offset
// (draft-ietf-tcpm-tcp-edo-13 5.2 and 5.3).
#pragma once

#include <optional>

#include "wire/bytes.h"

namespace widetcp {

// Returns the option's Header_Length in bytes, or nothing if the option's `value` is inconsistent with the
// segment.
inline std::optional<size_t> edoHeaderLength(Bytes value, size_t dataOffset, size_t segmentLength) {
  if (value.size() != 2 && value.size() != 4) return std::nullopt;
  const size_t headerLength = 4 * size_t{load16(value.data())};
  if (headerLength < dataOffset || headerLength > segmentLength) return std::nullopt;
  if (value.size() == 2) return headerLength;

  const size_t declared = load16(&value[2]);
  // Receive offload coalesces equal segments under the first one's header, so Segment_Length then describes
  // only the first. That is safe to accept if no options lie past Data Offset.
  const bool merged = headerLength == dataOffset && declared > headerLength && segmentLength > declared &&
                      (segmentLength - headerLength) % (declared - headerLength) == 0;
  if (declared != segmentLength && !merged) return std::nullopt;
  return headerLength;
}

}  // namespace widetcp
