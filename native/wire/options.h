// Reads as much of a segment's options as prediction needs. It rejects nothing: whatever is unusual
// is flagged and left to TypeScript.
#pragma once

#include "wire/tcp.h"

namespace widetcp {

struct OptionRules {
  uint32_t framing = FramingFormat::DataOffset;
  uint32_t framingCodepoint = 0;
  uint32_t stampCodepoint = 0;
  uint32_t stampReplyCodepoint = 0;
  uint32_t tagCodepoint = 0;
  uint32_t tagValue = 0;
  // Codepoints of extensions, ended by a zero.
  std::span<const uint32_t> reserved;
};

struct OptionScan {
  size_t headerLength = 0;
  uint32_t tsVal = 0;
  uint32_t tsEcr = 0;
  bool timestamps = false;
  bool framed = false;       // A valid framing option set `headerLength`.
  bool application = false;  // There are options for the application.
  bool unusual = false;      // There is an option for the control plane, or a malformed one.
};

// `dataOffset` must lie between the fixed header and the end of the segment.
OptionScan scanOptions(Bytes segment, size_t dataOffset, const OptionRules& rules);

}  // namespace widetcp
