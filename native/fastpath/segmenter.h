// Cuts commands into checksummed segments. Payload stays in its send blocks: segments point at it.
#pragma once

#include "fastpath/shared.h"
#include "wire/tcp.h"

namespace widetcp {

class SegmentSink {
 public:
  virtual Egress egressFor(const Path& path) = 0;
  virtual void send(std::span<const OutboundSegment> segments) = 0;

 protected:
  ~SegmentSink() = default;
};

class Segmenter {
 public:
  Segmenter(const Shared& shared, SegmentSink& sink);

  // Sends the first `words` words of commands. Returns false at one that points outside its memory.
  bool run(size_t words);

 private:
  bool collectPieces(std::span<const uint32_t> rows);
  void cut(const uint32_t* command, Bytes options);
  uint32_t takePayload(size_t length, bool summed);
  void flush();

  const Shared& shared_;
  SegmentSink& sink_;

  // What is left of the current command's payload.
  std::vector<Bytes> pieces_;
  size_t nextPiece_ = 0;
  size_t remaining_ = 0;

  // The batch. Segments point into these, so they never grow past their first capacity.
  std::vector<uint8_t> headers_;
  std::vector<iovec> parts_;
  std::vector<OutboundSegment> segments_;
};

}  // namespace widetcp
