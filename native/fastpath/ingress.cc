#include "fastpath/ingress.h"

#include <utility>

#include "wire/checksum.h"
#include "wire/extended_segments.h"

namespace widetcp {
namespace {

bool hasValidChecksum(const InboundSegment& segment, ChecksumRule rule) {
  if (rule == ChecksumRule::kKernel) return true;
  const size_t length = segment.bytes.size();
  const uint32_t pseudoHeader = pseudoHeaderSum(segment.path, length);
  if (rule == ChecksumRule::kPartial && load16(&segment.bytes[kChecksumAt]) == pseudoHeader) return true;
  const uint32_t body = sum(segment.bytes);
  if (rule == ChecksumRule::kZeroAddresses && fold(body + pseudoHeaderSum({}, length)) == 0xffff) return true;
  return fold(body + pseudoHeader) == 0xffff;
}

// Returns the trait for a CE packet, or zero. A pure ACK is never ECN-capable (RFC 3168 6.1.4), so its mark
// must not pass to the data of its run.
uint32_t congestionTrait(const InboundSegment& segment, const OptionScan& options) {
  const uint8_t field = segment.ipHeader.empty() ? segment.typeOfService : typeOfServiceOf(segment.ipHeader);
  const bool isMarked = (field & kEcnField) == kEcnField && segment.bytes.size() > options.headerLength;
  return isMarked ? EventTrait::CongestionExperienced : 0;
}

// An ECE belongs to the acknowledgment number that it came with, so a run has it on every segment or none.
bool hasSameEce(const uint32_t* run, const TcpHeader& header) {
  return ((run[EventField::Flags] ^ header.flags) & kEce) == 0;
}

}  // namespace

void Ingress::begin(std::span<uint8_t> area) {
  area_ = area;
  copiedBytes_ = 0;
  batch_++;
  segments_ = 0;
  events_ = 0;
  marks_ = 0;
  eventStates_.clear();
  payloads_.clear();
}

void Ingress::addPacket(Bytes bytes) {
  IpPacket packet;
  std::optional<int> fault = parseIp(bytes, packet);
  if (!fault && packet.protocol == kProtocolTcp) {
    return addSegment({{packet.destination, packet.source}, packet.payload, packet.header},
                      ChecksumRule::kStandard);
  }
  if (!fault) fault = addOtherProtocol(packet);
  if (fault) count(*fault);
  tap_.addUnparsed(bytes);
}

std::optional<int> Ingress::addOtherProtocol(const IpPacket& packet) {
  if (packet.protocol != (packet.source.isV4() ? kProtocolIcmp : kProtocolIcmpV6)) return Counter::NotTcp;
  if (!hasValidIcmpChecksum(packet)) return Counter::BadChecksum;
  const auto error = parseIcmpError(packet.payload, packet.source.isV4());
  if (!error || !addIcmp(*error)) return Counter::NotTcp;
  return std::nullopt;
}

std::optional<IcmpError> Ingress::addIcmpPacket(const IpPacket& packet, uint32_t scope) {
  auto error = parseIcmpError(packet.payload, packet.source.isV4());
  if (!error || !hasValidIcmpChecksum(packet)) return std::nullopt;
  if (error->path.needsScope()) error->path.scope = scope;
  if (addIcmp(*error)) tap_.addIcmp(packet);
  return error;
}

void Ingress::addSendFailure(const SendFailure& failure) {
  Flow* flow = flows_.find(failure.path);
  if (flow == nullptr) return;
  uint32_t* row = nextRow(failure.path, flow);
  row[EventField::Traits] = EventTrait::SendFailure;
  row[EventField::Seq] = failure.seq;
  row[EventField::Flags] = static_cast<uint32_t>(failure.error);
  row[EventField::Window] = failure.mtu;
}

bool Ingress::addIcmp(const IcmpError& error) {
  Flow* flow = flows_.find(error.path);
  if (flow == nullptr) return false;
  uint32_t* row = nextRow(error.path, flow);
  row[EventField::Traits] = EventTrait::Icmp;
  row[EventField::Seq] = error.seq;
  row[EventField::Flags] = error.type << 8 | error.code;
  row[EventField::Window] = error.mtu;
  return true;
}

void Ingress::addSegment(InboundSegment segment, ChecksumRule rule, MergeDetector* detector) {
  if (segments_++ >= Capacity::BatchSegments) return count(Counter::Truncated);
  count(Counter::SegmentsIn);
  const Bytes bytes = segment.bytes;
  const bool verified =
      bytes.size() >= kTcpHeaderBytes &&
      (hasValidChecksum(segment, rule) || (detector != nullptr && detector->wasMerged(segment)));
  tap_.addInbound(segment, verified);
  if (!verified) return count(bytes.size() < kTcpHeaderBytes ? Counter::Truncated : Counter::BadChecksum);

  Path& path = segment.path;
  path.ports = portsOfInbound(bytes);
  if (!path.local.isUnicast() || !path.remote.isUnicast() || path.localPort() == 0 ||
      path.remotePort() == 0) {
    return count(Counter::BadAddress);
  }
  TcpHeader header = TcpHeader::read(bytes.data());
  const bool extended = header.dataOffset < kTcpHeaderBytes;
  if (extended) header.dataOffset = extendedHeaderLength(header.dataOffset / 4, bytes.size());
  if (header.dataOffset > bytes.size()) return count(Counter::BadDataOffset);

  Flow* flow = flows_.find(path);
  const OptionRules rules = rulesFor(flow);
  OptionScan options = scanOptions(bytes, header.dataOffset, rules);
  if (extended && rules.framing != FramingFormat::ExtendedSegments) options.needsSlowPath = true;
  std::optional<Prediction> prediction = flow != nullptr ? predictionFor(*flow) : std::nullopt;
  const Bytes payload = bytes.subspan(options.headerLength);
  if (prediction && prediction->accept(header, options, static_cast<uint32_t>(payload.size()))) {
    addPredicted(*flow, segment, header, options);
    eventStates_[flow->event].prediction = prediction;
    return count(Counter::SegmentsPredicted);
  }
  if (flow != nullptr && merge(*flow, segment, header, options)) return;

  // An earlier event of this batch may change the flow's framing, so TypeScript gets everything after
  // Data Offset and decides where the header ends.
  const bool more = options.hasApplicationOptions || options.needsSlowPath || options.hasLengthOption ||
                    rules.stampCodepoint != 0 || rules.tagCodepoint != 0;
  const uint32_t event =
      openEvent(segment, header, options, flow,
                (more ? EventTrait::MoreOptions : 0) | (extended ? EventTrait::Extended : 0));
  addPayload(event, bytes.subspan(header.dataOffset));
  if (prediction && prediction->continuesAfter(header, options, bytes.size() - header.dataOffset))
    eventStates_[event].prediction = prediction;
}

OptionRules Ingress::rulesFor(const Flow* flow) {
  if (flow == nullptr) return {.reserved = shared_.reserved};
  const uint32_t* row = record(*flow);
  return {row[FlowField::Framing],
          row[FlowField::FramingCodepoint],
          row[FlowField::StampCodepoint],
          row[FlowField::StampReplyCodepoint],
          row[FlowField::TagCodepoint],
          row[FlowField::TagValue],
          shared_.reserved};
}

// The flow's record holds only for its first segment in a batch, because TypeScript updates it afterwards.
// Later segments use the prediction left by the previous event, and most unpredicted segments leave none.
std::optional<Prediction> Ingress::predictionFor(const Flow& flow) {
  return flow.batch != batch_ ? Prediction(record(flow)) : eventStates_[flow.event].prediction;
}

void Ingress::addPredicted(Flow& flow, const InboundSegment& segment, const TcpHeader& header,
                           const OptionScan& options) {
  const Bytes payload = segment.bytes.subspan(options.headerLength);
  const uint32_t* last = eventRow(flow.event);
  if (flow.batch != batch_ || (last[EventField::Traits] & EventTrait::Predicted) == 0 ||
      !hasSameEce(last, header) || !hasRoomFor(flow.event, payload)) {
    openEvent(segment, header, options, &flow, EventTrait::Run | EventTrait::Predicted);
  } else {
    uint32_t* row = eventRow(flow.event);
    row[EventField::Segments]++;
    row[EventField::Traits] |= congestionTrait(segment, options);
    // The run keeps the TSval of its earliest data segment, which is the one to echo (RFC 7323 4.3). It takes
    // TSecr only from an ACK that advances, since no other may measure the RTT (RFC 7323 4.1).
    if (row[EventField::PayloadLength] == 0) row[EventField::TsVal] = options.tsVal;
    if (row[EventField::Ack] != header.ack) row[EventField::TsEcr] = options.tsEcr;
    row[EventField::Ack] = header.ack;
    row[EventField::Window] = header.window;
  }
  if (options.hasApplicationOptions)
    addMark(flow.event, segment.bytes, header.dataOffset, options.headerLength);
  addPayload(flow.event, payload);
}

// Nothing is predicted while there is a gap in the received data. Consecutive out-of-order segments with
// equal headers can still share an event, which TypeScript then checks once.
bool Ingress::merge(Flow& flow, const InboundSegment& segment, const TcpHeader& header,
                    const OptionScan& options) {
  const Bytes payload = segment.bytes.subspan(options.headerLength);
  if ((record(flow)[FlowField::Mode] & FlowMode::Merge) == 0 || payload.empty() ||
      options.hasApplicationOptions ||
      !Prediction(record(flow)).hasExpectedFlagsAndOptions(header, options)) {
    return false;
  }
  uint32_t* row = eventRow(flow.event);
  const bool continues = flow.batch == batch_ &&
                         (row[EventField::Traits] & ~EventTrait::Timestamps) == EventTrait::Run &&
                         row[EventField::Seq] + row[EventField::PayloadLength] == header.seq &&
                         row[EventField::Ack] == header.ack && row[EventField::Window] == header.window &&
                         row[EventField::TsVal] == options.tsVal && hasSameEce(row, header) &&
                         congestionTrait(segment, options) == 0 && hasRoomFor(flow.event, payload);
  if (continues) {
    row[EventField::Segments]++;
  } else {
    openEvent(segment, header, options, &flow, EventTrait::Run);
  }
  addPayload(flow.event, payload);
  return true;
}

uint32_t Ingress::openEvent(const InboundSegment& segment, const TcpHeader& header, const OptionScan& options,
                            Flow* flow, uint32_t traits) {
  uint32_t* row = nextRow(segment.path, flow);
  row[EventField::Traits] =
      traits | congestionTrait(segment, options) | (options.timestamps ? EventTrait::Timestamps : 0);
  row[EventField::Segments] = 1;
  row[EventField::Seq] = header.seq;
  row[EventField::Ack] = header.ack;
  row[EventField::Flags] = header.flags;
  row[EventField::Window] = header.window;
  row[EventField::TsVal] = options.tsVal;
  row[EventField::TsEcr] = options.tsEcr;
  // Only in a run is it settled where the header ends.
  const bool isRun = (traits & EventTrait::Run) != 0;
  row[EventField::HeaderAt] = placeInArea(isRun ? segment.bytes.first(options.headerLength) : segment.bytes);
  row[EventField::DataOffset] = static_cast<uint32_t>(header.dataOffset);
  row[EventField::FirstMark] = kNone;
  if ((header.flags & kSyn) != 0) {
    const Bytes ip = segment.ipHeader;
    row[EventField::HopLimit] = ip.empty() ? segment.hopLimit : hopLimitOf(ip);
    if (!ip.empty() && hasDontFragment(ip)) row[EventField::Traits] |= EventTrait::DontFragment;
  }
  return events_ - 1;
}

uint32_t* Ingress::nextRow(const Path& path, Flow* flow) {
  if (flow != nullptr) *flow = {flow->slot, batch_, events_};
  eventStates_.emplace_back();
  uint32_t* row = eventRow(events_++);
  std::fill_n(row, EventField::Words, 0);
  path.write(row);
  row[EventField::Flow] = flow != nullptr ? flow->slot : kNone;
  return row;
}

void Ingress::addMark(uint32_t event, Bytes segment, size_t dataOffset, size_t headerLength) {
  uint32_t* row = eventRow(event);
  uint32_t* mark = &shared_.marks[marks_ * MarkField::Words];
  mark[MarkField::RunOffset] = row[EventField::PayloadLength];
  mark[MarkField::HeaderAt] = placeInArea(segment.first(headerLength));
  mark[MarkField::DataOffset] = static_cast<uint32_t>(dataOffset);
  mark[MarkField::HeaderLength] = static_cast<uint32_t>(headerLength);
  mark[MarkField::Next] = kNone;
  if (row[EventField::FirstMark] == kNone) {
    row[EventField::FirstMark] = marks_;
  } else {
    shared_.marks[eventStates_[event].lastMark * MarkField::Words + MarkField::Next] = marks_;
  }
  eventStates_[event].lastMark = marks_++;
}

uint32_t Ingress::placeInArea(Bytes bytes) {
  const auto offset = reinterpret_cast<uintptr_t>(bytes.data()) - reinterpret_cast<uintptr_t>(area_.data());
  if (offset < area_.size()) return static_cast<uint32_t>(offset);
  std::memcpy(&area_[copiedBytes_], bytes.data(), bytes.size());
  return static_cast<uint32_t>(std::exchange(copiedBytes_, copiedBytes_ + bytes.size()));
}

// A large payload is joined to no other, since that would mean copying it.
bool Ingress::hasRoomFor(uint32_t event, Bytes payload) {
  const uint32_t length = eventRow(event)[EventField::PayloadLength];
  if (length == 0 || payload.empty()) return true;
  return length + payload.size() <= Capacity::RunBytes && payload.size() < Capacity::LargePayloadBytes &&
         eventStates_[event].largePayload.empty();
}

void Ingress::addPayload(uint32_t event, Bytes bytes) {
  if (bytes.empty()) return;
  if (bytes.size() >= Capacity::LargePayloadBytes) eventStates_[event].largePayload = bytes;
  uint32_t& length = eventRow(event)[EventField::PayloadLength];
  payloads_.push_back({event, length, bytes});
  length += static_cast<uint32_t>(bytes.size());
}

uint32_t Ingress::finish(const Allocate& allocate, const Adopt& adopt) {
  // A chunk that the application keeps holds its whole buffer in memory, so only short payloads share a
  // buffer.
  const auto isShort = [](uint32_t length) { return length < Capacity::SharedPayloadBytes; };
  uint32_t sharedBytes = 0;
  for (uint32_t event = 0; event < events_; event++) {
    uint32_t* row = eventRow(event);
    const uint32_t length = row[EventField::PayloadLength];
    row[EventField::PayloadAt] = isShort(length) ? sharedBytes : 0;
    if (isShort(length)) sharedBytes += length;
  }

  buffers_.clear();
  if (sharedBytes > 0) buffers_.push_back(allocate(sharedBytes));
  for (uint32_t event = 0; event < events_; event++) {
    uint32_t* row = eventRow(event);
    const uint32_t length = row[EventField::PayloadLength];
    row[EventField::PayloadBuffer] = isShort(length) ? 0 : static_cast<uint32_t>(buffers_.size());
    if (isShort(length)) continue;
    Bytes& large = eventStates_[event].largePayload;
    const uint8_t* adopted = adopt && !large.empty() ? adopt(large) : nullptr;
    if (adopted != nullptr) row[EventField::PayloadAt] = static_cast<uint32_t>(large.data() - adopted);
    if (adopted == nullptr) large = {};
    buffers_.push_back(adopted != nullptr ? nullptr : allocate(length));
  }

  for (const Payload& payload : payloads_) {
    if (!eventStates_[payload.event].largePayload.empty()) continue;
    const uint32_t* row = eventRow(payload.event);
    uint8_t* buffer = buffers_[row[EventField::PayloadBuffer]];
    if (buffer == nullptr) return 0;
    std::memcpy(buffer + row[EventField::PayloadAt] + payload.offset, payload.bytes.data(),
                payload.bytes.size());
  }
  return events_;
}

}  // namespace widetcp
