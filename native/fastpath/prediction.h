// Header prediction (RFC 7323 5.6). It only ever says "as expected" or "ask TypeScript".
#pragma once

#include "wire/options.h"

namespace widetcp {

// A flow's record, moved on by the segments already predicted in this batch.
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
        framed_(record[FlowField::Framing] == FramingFormat::Edo ||
                record[FlowField::Framing] == FramingFormat::LongOptions) {}

  // Whether the segment has the flags and options that the flow's segments ordinarily have.
  bool isOrdinary(const TcpHeader& header, const OptionScan& options) const {
    return (header.flags & ~kPsh) == kAck && !options.unusual && options.framed == framed_ &&
           options.timestamps == ((mode_ & FlowMode::Timestamps) != 0);
  }

  // Moves past the segment if it is the one expected.
  bool accept(const TcpHeader& header, const OptionScan& options, uint32_t length) {
    if ((mode_ & FlowMode::Predict) == 0 || !isOrdinary(header, options)) return false;
    // H1: PAWS comes first.
    if (options.timestamps && static_cast<int32_t>(options.tsVal - tsRecent_) < 0) return false;
    // H2: next in sequence, and inside both windows.
    if (header.seq != rcvNxt_ || length > rcvWnd_) return false;
    if (header.ack - sndUna_ > sndNxt_ - sndUna_) return false;
    // Recovery counts duplicate ACKs one by one (RFC 5681 2).
    if (length == 0 && header.ack == sndUna_ && sndUna_ != sndNxt_ && header.window == peerWindow_)
      return false;

    rcvNxt_ += length;
    rcvWnd_ -= length;
    sndUna_ = header.ack;
    peerWindow_ = header.window;
    tsRecent_ = options.tsVal;
    return true;
  }

  // Whether the prediction still holds after a segment that it did not accept. A bare ACK that is late or
  // repeated cannot move the stream, and PAWS need only be told of its timestamp.
  bool survives(const TcpHeader& header, const OptionScan& options, size_t length) {
    if (length > 0 || !isOrdinary(header, options) || static_cast<int32_t>(header.ack - sndUna_) > 0)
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
  bool framed_ = false;
};

}  // namespace widetcp
