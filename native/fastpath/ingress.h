// fastpath/ does the work for each segment between a link and TypeScript. It makes no system calls, and never
// changes the state of a connection.
//
// Start with Ingress::addSegment, which verifies a received segment's checksum, parses it, finds its flow and
// tries header prediction (prediction.h). For sending, read segmenter.h.
//
// Ingress reports a batch of packets as events, which are rows in shared memory (lib/engine/layout.ts). An
// event is one segment, one error, or a "run": consecutive segments of a flow that are coalesced, as in
// receive offload. A "mark" records where a segment with application options lies within a run.
#pragma once

#include <functional>

#include "fastpath/flow_table.h"
#include "fastpath/prediction.h"
#include "fastpath/shared.h"
#include "fastpath/tap.h"
#include "wire/icmp.h"

namespace widetcp {

// A link implements this if the kernel may give it merged segments whose checksum field is out of date.
class MergeDetector {
 public:
  // Returns true if a segment that fails its checksum is made of several that the kernel has verified.
  virtual bool wasMerged(const InboundSegment& segment) = 0;

 protected:
  ~MergeDetector() = default;
};

class Ingress {
 public:
  // An Allocate function returns the batch's next payload buffer, or null if there is no memory.
  using Allocate = std::function<uint8_t*(size_t)>;
  // An Adopt function makes the buffer that holds these bytes the batch's next payload buffer, and returns
  // its start. It returns null if they are in no buffer that can be given away.
  using Adopt = std::function<const uint8_t*(Bytes)>;

  Ingress(Shared& shared, FlowTable& flows, Tap& tap) : shared_(shared), flows_(flows), tap_(tap) {}

  // Starts a batch. Events locate headers by their offset in `area`. So either every packet lies in it, or
  // none does, and it has room for a copy of them all.
  void begin(std::span<uint8_t> area);
  void addPacket(Bytes bytes);
  void addSegment(InboundSegment segment, ChecksumRule rule, MergeDetector* detector = nullptr);
  void addSendFailure(const SendFailure& failure);
  // Adds an event for an ICMP error. Returns false, and adds nothing, if the error is about no flow of ours.
  bool addIcmp(const IcmpError& error);
  // Adds an ICMP error from a raw or packet socket. Such a socket also receives other programs' errors, so
  // one that is not ours is neither counted nor captured.
  // Returns the error, whoever it is for.
  std::optional<IcmpError> addIcmpPacket(const IpPacket& packet, uint32_t scope);
  // Ends the batch, and returns the number of events. Each event's payload is copied into contiguous memory,
  // because the next batch overwrites the receive area, unless it is one large piece that can be adopted.
  uint32_t finish(const Allocate& allocate, const Adopt& adopt = nullptr);

 private:
  // C++ keeps this state for each event of the batch. TypeScript never sees it.
  struct EventState {
    // The flow's next segment is checked against this prediction. It is empty if the event may change what
    // the flow expects.
    std::optional<Prediction> prediction;
    uint32_t lastMark = 0;
    // This is the event's whole payload, if that came in one large packet.
    Bytes largePayload;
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
  uint32_t placeInArea(Bytes bytes);
  bool hasRoomFor(uint32_t event, Bytes payload);
  void count(int counter) { shared_.counters[counter]++; }

  Shared& shared_;
  FlowTable& flows_;
  Tap& tap_;
  std::span<uint8_t> area_;
  size_t copiedBytes_ = 0;
  uint64_t batch_ = 0;
  uint32_t segments_ = 0;
  uint32_t events_ = 0;
  uint32_t marks_ = 0;
  std::vector<EventState> eventStates_;
  std::vector<uint8_t*> buffers_;
  std::vector<Payload> payloads_;
};

}  // namespace widetcp
