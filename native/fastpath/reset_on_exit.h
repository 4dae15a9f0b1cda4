// This file resets open connections on exit. A terminated worker runs no more JavaScript, so C++ must tell
// its peers that the connections are gone.
#pragma once

#include <algorithm>

#include "fastpath/flow_table.h"
#include "fastpath/segmenter.h"

namespace widetcp {

// A peer accepts a reset only at exactly its RCV.NXT (RFC 5961 3.2). That is usually our SND.NXT or SND.UNA,
// so we send a reset at each. If it is neither, the peer's challenge ACK finds the port closed.
inline void resetOnExit(const Shared& shared, const FlowTable& flows, Segmenter& segmenter) {
  const auto command = shared.commands.first(CommandField::Words);
  std::ranges::fill(command, 0);
  command[CommandField::Flags] = kRst;
  command[CommandField::DataOffset] = kTcpHeaderBytes / 4;
  const auto resetAt = [&](uint32_t seq) {
    command[CommandField::Seq] = seq;
    segmenter.run(command.size());
  };
  for (const auto& [path, flow] : flows) {
    const uint32_t* record = &shared.flows[flow.slot * FlowField::Words];
    if ((record[FlowField::Mode] & FlowMode::OwesReset) == 0) continue;
    path.write(command.data());
    resetAt(record[FlowField::SndNxt]);
    if (record[FlowField::SndUna] != record[FlowField::SndNxt]) resetAt(record[FlowField::SndUna]);
  }
}

}  // namespace widetcp
