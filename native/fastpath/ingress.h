// Turns one batch of packets into events: checksum, parse, find the flow, predict, merge.
#pragma once

#include <functional>

#include "fastpath/flow_table.h"
#include "fastpath/prediction.h"
#include "fastpath/shared.h"
#include "fastpath/tap.h"
#include "wire/icmp.h"

namespace widetcp {

class Ingress {
 public:
  // Gives the batch's next payload buffer, or null if there is no memory.
  using Allocate = std::function<uint8_t*(size_t)>;

  Ingress(Shared& shared, FlowTable& flows, Tap& tap) : shared_(shared), flows_(flows), tap_(tap) {}

  // Every packet of the batch lies in `area`.
  void begin(const uint8_t* area);
  void addPacket(Bytes bytes);
  void addSegment(InboundSegment segment, ChecksumRule rule);
  // An error about no flow of ours is ignored. Returns whether it was about one.
  bool addIcmp(const IcmpError& error);
  // An ICMP error from a raw socket, which also hears of other programs' errors.
  void addIcmpPacket(const IpPacket& packet, uint32_t scope);
  // Copies the payloads, each event's in one stretch, and returns the number of events.
  uint32_t finish(const Allocate& allocate);

 private:
  // The native half of an event.
  struct Pending {
    // What the flow may be expected to send after it.
    std::optional<Prediction> prediction;
    uint32_t lastMark = 0;
  };
  struct Payload {
    uint32_t event;
    uint32_t offset;
    Bytes bytes;
  };

  std::optional<int> addOtherProtocol(const IpPacket& packet);
  OptionRules rulesFor(const Flow* flow);
  std::optional<Prediction> predictionFor(const Flow& flow);
  void addPredicted(Flow& flow, const InboundSegment& segment, const TcpHeader& header,
                    const OptionScan& options);
  bool merge(Flow& flow, const InboundSegment& segment, const TcpHeader& header, const OptionScan& options);
  uint32_t openEvent(const InboundSegment& segment, const TcpHeader& header, const OptionScan& options,
                     Flow* flow, uint32_t traits);
  uint32_t* nextRow(const Path& path, Flow* flow);
  void addMark(uint32_t event, Bytes segment, size_t dataOffset, size_t headerLength);
  void addPayload(uint32_t event, Bytes bytes);

  uint32_t* eventRow(uint32_t event) { return &shared_.events[event * EventField::Words]; }
  const uint32_t* record(const Flow& flow) { return &shared_.flows[flow.slot * FlowField::Words]; }
  uint32_t offsetOf(Bytes bytes) const { return static_cast<uint32_t>(bytes.data() - area_); }
  void count(int counter) { shared_.counters[counter]++; }

  Shared& shared_;
  FlowTable& flows_;
  Tap& tap_;
  const uint8_t* area_ = nullptr;
  uint64_t batch_ = 0;
  uint32_t segments_ = 0;
  uint32_t events_ = 0;
  uint32_t marks_ = 0;
  std::vector<Pending> pending_;
  std::vector<uint8_t*> buffers_;
  std::vector<Payload> payloads_;
};

}  // namespace widetcp
