// This file reads as much of a segment's options as header prediction needs, and finds the end of the header.
// It rejects nothing: an unexpected or malformed option sends the segment to the slow path in TypeScript.
#pragma once

#include "wire/tcp.h"

namespace widetcp {

// OptionRules name the options that a flow expects, as copied from its record (FlowField in
// lib/engine/layout.ts). A codepoint is an option kind or an experimental option's ExID (RFC 6994), and zero
// means none.
struct OptionRules {
  // The framing is the way that the flow gives its header length: by Data Offset, or by an option such as
  // EDO.
  uint32_t framing = FramingFormat::DataOffset;
  uint32_t framingCodepoint = 0;
  // These two options take the place of TSval and TSecr, as Echo and Echo Reply do (RFC 1072).
  uint32_t stampCodepoint = 0;
  uint32_t stampReplyCodepoint = 0;
  // This option must have the same value in every segment, as T/TCP's CC option does (RFC 1644).
  uint32_t tagCodepoint = 0;
  uint32_t tagValue = 0;
  // Options with these codepoints belong to extensions, so TypeScript must see them. A zero ends the list.
  std::span<const uint32_t> reserved;
};

struct OptionScan {
  size_t headerLength = 0;
  uint32_t tsVal = 0;
  uint32_t tsEcr = 0;
  bool timestamps = false;
  // A valid EDO or LO option set `headerLength`.
  bool hasLengthOption = false;
  // The segment has options that are passed to the application.
  bool hasApplicationOptions = false;
  // The segment has an option that TypeScript must process, or a malformed one.
  bool needsSlowPath = false;
};

// `dataOffset` must lie between the fixed header and the end of the segment.
OptionScan scanOptions(Bytes segment, size_t dataOffset, const OptionRules& rules);

}  // namespace widetcp
