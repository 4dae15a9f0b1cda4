// The EDO Extension option (draft-ietf-tcpm-tcp-edo-13 5.2 and 5.3).
#pragma once

#include <optional>

#include "wire/bytes.h"

namespace widetcp {

// The header length that the option's `value` declares, if the segment bears it out.
inline std::optional<size_t> edoHeaderLength(Bytes value, size_t dataOffset, size_t segmentLength) {
  if (value.size() != 2 && value.size() != 4) return std::nullopt;
  const size_t headerLength = 4 * size_t{load16(value.data())};
  if (headerLength < dataOffset || headerLength > segmentLength) return std::nullopt;
  if (value.size() == 2) return headerLength;

  const size_t declared = load16(&value[2]);
  // Receive offload presents equal segments as one, under the first one's header.
  const bool merged = headerLength == dataOffset && declared > headerLength && segmentLength > declared &&
                      (segmentLength - headerLength) % (declared - headerLength) == 0;
  if (declared != segmentLength && !merged) return std::nullopt;
  return headerLength;
}

}  // namespace widetcp
