// Header prediction (RFC 7323 5.6) recognises the segment that a connection expects next, so that TypeScript
// can skip its checks. It rejects nothing: any other segment takes the slow path in TypeScript.
#pragma once

#include "wire/options.h"

namespace widetcp {

// A Prediction is a copy of a flow's record, which advances over each segment that it accepts in a batch.
class Prediction {
 public:
  explicit Prediction(const uint32_t* record)
      : mode_(record[FlowField::Mode]),
        rcvNxt_(record[FlowField::RcvNxt]),
        rcvWnd_(record[FlowField::RcvWnd]),
        sndUna_(record[FlowField::SndUna]),
        sndNxt_(record[FlowField::SndNxt]),
        peerWindow_(record[FlowField::PeerWindow]),
        tsRecent_(record[FlowField::TsRecent]),
        expectsLengthOption_(record[FlowField::Framing] == FramingFormat::Edo ||
                             record[FlowField::Framing] == FramingFormat::LongOptions) {}

  // Returns true if ACK is the only flag besides PSH and ECE, and the options are those that this flow's
  // segments always carry. A peer sets ECE until we next send data (RFC 3168 6.1.3), which may be never.
  bool hasExpectedFlagsAndOptions(const TcpHeader& header, const OptionScan& options) const {
    return (header.flags & ~(kPsh | kEce)) == kAck && !options.needsSlowPath &&
           options.hasLengthOption == expectsLengthOption_ &&
           options.timestamps == ((mode_ & FlowMode::Timestamps) != 0);
  }

  // If the segment is the one expected, advances past it and returns true.
  bool accept(const TcpHeader& header, const OptionScan& options, uint32_t length) {
    if ((mode_ & FlowMode::Predict) == 0 || !hasExpectedFlagsAndOptions(header, options)) return false;
    // Step H1 applies PAWS first, so that an old duplicate cannot pass for the next segment.
    if (options.timestamps && static_cast<int32_t>(options.tsVal - tsRecent_) < 0) return false;
    // Step H2 requires the next segment in sequence. It must also fit the receive window, and have SND.UNA <=
    // SEG.ACK <= SND.NXT.
    if (header.seq != rcvNxt_ || length > rcvWnd_) return false;
    if (header.ack - sndUna_ > sndNxt_ - sndUna_) return false;
    // A duplicate ACK (RFC 5681 2) takes the slow path, because loss recovery must count each one.
    if (length == 0 && header.ack == sndUna_ && sndUna_ != sndNxt_ && header.window == peerWindow_)
      return false;

    rcvNxt_ += length;
    rcvWnd_ -= length;
    sndUna_ = header.ack;
    peerWindow_ = header.window;
    tsRecent_ = options.tsVal;
    return true;
  }

  // Returns true if prediction can continue after a segment that it did not accept. An old or duplicate ACK
  // without data moves neither RCV.NXT nor SND.UNA, so only TS.Recent needs updating.
  bool continuesAfter(const TcpHeader& header, const OptionScan& options, size_t length) {
    if (length > 0 || !hasExpectedFlagsAndOptions(header, options) ||
        static_cast<int32_t>(header.ack - sndUna_) > 0)
      return false;
    if (static_cast<int32_t>(options.tsVal - tsRecent_) > 0) tsRecent_ = options.tsVal;
    return true;
  }

 private:
  uint32_t mode_ = 0;
  uint32_t rcvNxt_ = 0;
  uint32_t rcvWnd_ = 0;
  uint32_t sndUna_ = 0;
  uint32_t sndNxt_ = 0;
  uint32_t peerWindow_ = 0;
  uint32_t tsRecent_ = 0;
  bool expectsLengthOption_ = false;
};

}  // namespace widetcp
