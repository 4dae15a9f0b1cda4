/** A thousand SYNs that will never complete, from one address for each `wave`. `encodePacket` is widetcp/testing's. */
function synWave(encodePacket, destination, wave, options) {
  return Array.from({ length: 1000 }, (_, index) =>
    encodePacket({
      source: `198.51.100.${wave + 1}`,
      destination,
      sourcePort: index + 1,
      destinationPort: 80,
      seq: index,
      ack: 0,
      flags: 2,
      window: 1000,
      options,
    }),
  );
}

module.exports = { synWave };
