// One packet of a conversation goes wrong, and a test tries each packet in turn.

export const MISHAPS = {
  lost: () => {},
  repeated: (packet, { clock, forward }) => {
    forward(packet);
    forward(packet);
    clock.setTimeout(() => forward(packet), 130);
  },
  overtaken: (packet, { clock, forward }) => clock.setTimeout(() => forward(packet), 3),
  late: (packet, { clock, forward }) => clock.setTimeout(() => forward(packet), 130),
};

/** Runs `conversation(middlebox)` once for each packet that it sends, with `mishap` befalling that packet. */
export async function forEachPacket(mishap, conversation) {
  for (let victim = 0, count = 1; victim < count; victim++) {
    count = 0;
    const box = (packet, hop) => (count++ === victim ? MISHAPS[mishap](packet, hop) : hop.forward(packet));
    await conversation(box).catch((error) => {
      error.message = `With packet ${victim} ${mishap}: ${error.message}`;
      throw error;
    });
  }
}
