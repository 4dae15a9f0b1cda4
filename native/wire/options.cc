#include "wire/options.h"

#include "wire/edo.h"
#include "wire/long_options.h"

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

bool readLengthOption(Bytes value, size_t at, size_t dataOffset, size_t segmentLength, uint32_t format,
                      OptionScan& scan) {
  std::optional<size_t> headerLength;
  if (format == FramingFormat::Edo) headerLength = edoHeaderLength(value, dataOffset, segmentLength);
  if (format == FramingFormat::LongOptions && at == kTcpHeaderBytes)
    headerLength = loHeaderLength(value, dataOffset, segmentLength);
  if (!headerLength || scan.hasLengthOption) return false;
  scan.hasLengthOption = true;
  scan.headerLength = *headerLength;
  return true;
}

// Reads an option whose value is four bytes long, and returns true if the flow expects it.
bool readFourByteOption(uint32_t codepoint, uint32_t word, const OptionRules& rules, OptionScan& scan) {
  if (codepoint == rules.stampCodepoint && !scan.timestamps) {
    scan.timestamps = true;
    scan.tsVal = word;
    return true;
  }
  if (codepoint == rules.stampReplyCodepoint) {
    scan.tsEcr = word;
    return true;
  }
  return codepoint == rules.tagCodepoint && word == rules.tagValue;
}

void readOption(Bytes option, size_t at, size_t dataOffset, size_t segmentLength, const OptionRules& rules,
                OptionScan& scan) {
  const uint8_t kind = option[0];
  if (kind == kTimestamps && option.size() == 10 && !scan.timestamps && rules.stampCodepoint == 0) {
    scan.timestamps = true;
    scan.tsVal = load32(&option[2]);
    scan.tsEcr = load32(&option[6]);
    return;
  }
  const bool hasExid = (kind == kExperiment1 || kind == kExperiment2) && option.size() >= 4;
  const uint32_t codepoint = hasExid ? CodepointTag::Experimental | load16(&option[2]) : kind;
  const Bytes value = option.subspan(hasExid ? 4 : 2);
  if (codepoint == rules.framingCodepoint || kind == rules.framingCodepoint) {
    scan.needsSlowPath = !readLengthOption(value, at, dataOffset, segmentLength, rules.framing, scan);
  } else if (value.size() != 4 || !readFourByteOption(codepoint, load32(value.data()), rules, scan)) {
    (isReserved(codepoint, rules) ? scan.needsSlowPath : scan.hasApplicationOptions) = true;
  }
}

}  // namespace

OptionScan scanOptions(Bytes segment, size_t dataOffset, const OptionRules& rules) {
  OptionScan scan{.headerLength = dataOffset};
  size_t at = kTcpHeaderBytes;
  while (at < scan.headerLength && !scan.needsSlowPath) {
    if (segment[at] == kNop) {
      at++;
    } else if (segment[at] == kEnd) {
      // End of Option List before Data Offset ends only the options up to there. More may follow in the
      // extended header.
      at = at < dataOffset ? dataOffset : scan.headerLength;
    } else if (at + 1 == scan.headerLength || segment[at + 1] < 2 ||
               at + segment[at + 1] > scan.headerLength) {
      scan.needsSlowPath = true;
    } else {
      const Bytes option = segment.subspan(at, segment[at + 1]);
      readOption(option, at, dataOffset, segment.size(), rules, scan);
      at += option.size();
    }
  }
  return scan;
}

}  // namespace widetcp
