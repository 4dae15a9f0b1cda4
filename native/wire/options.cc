#include "wire/options.h"

#include "wire/edo.h"

namespace widetcp {
namespace {

enum Kind : uint8_t {
  kEnd = 0,
  kNop = 1,
  kSack = 5,
  kTimestamps = 8,
  kExperiment1 = 253,
  kExperiment2 = 254
};

bool isReserved(uint32_t codepoint, const OptionRules& rules) {
  if (codepoint <= kSack || codepoint == kTimestamps) return true;
  for (uint32_t reserved : rules.reserved) {
    if (reserved == 0) break;
    if (reserved == codepoint) return true;
  }
  return false;
}

void readOption(Bytes option, size_t dataOffset, size_t segmentLength, const OptionRules& rules,
                OptionScan& scan) {
  const uint8_t kind = option[0];
  if (kind == kTimestamps && option.size() == 10 && !scan.timestamps) {
    scan.timestamps = true;
    scan.tsVal = load32(&option[2]);
    scan.tsEcr = load32(&option[6]);
    return;
  }
  const bool hasExid = (kind == kExperiment1 || kind == kExperiment2) && option.size() >= 4;
  const uint32_t codepoint = hasExid ? CodepointTag::Experimental | load16(&option[2]) : kind;
  if (rules.framing == FramingFormat::Edo && codepoint == rules.framingCodepoint && !scan.framed) {
    const auto headerLength = edoHeaderLength(option.subspan(hasExid ? 4 : 2), dataOffset, segmentLength);
    scan.framed = headerLength.has_value();
    scan.unusual = !scan.framed;
    scan.headerLength = headerLength.value_or(dataOffset);
  } else if (isReserved(codepoint, rules)) {
    scan.unusual = true;
  } else {
    scan.application = true;
  }
}

}  // namespace

OptionScan scanOptions(Bytes segment, size_t dataOffset, const OptionRules& rules) {
  OptionScan scan{.headerLength = dataOffset};
  size_t at = kTcpHeaderBytes;
  while (at < scan.headerLength && !scan.unusual) {
    if (segment[at] == kNop) {
      at++;
    } else if (segment[at] == kEnd) {
      // Padding that fills the ordinary header does not hide an extension area behind it.
      at = at < dataOffset ? dataOffset : scan.headerLength;
    } else if (at + 1 == scan.headerLength || segment[at + 1] < 2 ||
               at + segment[at + 1] > scan.headerLength) {
      scan.unusual = true;
    } else {
      const Bytes option = segment.subspan(at, segment[at + 1]);
      readOption(option, dataOffset, segment.size(), rules, scan);
      at += option.size();
    }
  }
  return scan;
}

}  // namespace widetcp
