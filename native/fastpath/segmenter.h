// The Segmenter turns TypeScript's send commands into TCP segments with checksums, much as segmentation
// offload would. It does not copy the payload: each segment points into TypeScript's send blocks.
#pragma once

#include "fastpath/shared.h"
#include "wire/tcp.h"

namespace widetcp {

// A SegmentSink says how segments for a path must be built, and takes the finished ones.
class SegmentSink {
 public:
  virtual Egress egressFor(const SendRequest& request) = 0;
  virtual void send(std::span<const OutboundSegment> segments) = 0;

 protected:
  ~SegmentSink() = default;
};

class Segmenter {
 public:
  Segmenter(const Shared& shared, SegmentSink& sink);

  // Sends the commands in the first `words` words of the command array. Stops and returns false at a command
  // that points outside its memory.
  bool run(size_t words);

 private:
  bool collectPieces(std::span<const uint32_t> rows);
  void runCommand(const uint32_t* command, Bytes options);
  void buildSegments(const uint32_t* command, Bytes options, const SendRequest& request,
                     const Egress& egress);
  uint32_t takePayload(size_t length, bool summed);
  void flush();

  const Shared& shared_;
  SegmentSink& sink_;

  // These track the part of the current command's payload that is not yet in a segment.
  std::vector<Bytes> pieces_;
  size_t nextPiece_ = 0;
  size_t remaining_ = 0;
  // The application can take away the memory of a buffer that it has lent. Nothing is sent in its place.
  bool hasLostBytes_ = false;

  // These hold the batch that is being built. Segments point into `headers_` and `parts_`, so the batch is
  // flushed before either would reallocate.
  std::vector<uint8_t> headers_;
  std::vector<iovec> parts_;
  std::vector<OutboundSegment> segments_;
};

}  // namespace widetcp
