// A client and a server on the UDP link, over loopback: data with 200-byte options, checked at the far end.
const { createHash, randomBytes } = require('node:crypto');
const { once } = require('node:events');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { createStack } = require('widetcp');
const { describeCapture } = require('./describe-capture');

const BLOCK_BYTES = 65536;
const EXID = 0xa001;

/** Each block's option says what the block should be: its index and SHA-256, padded to 200 bytes. */
function label(index, digest) {
  const data = Buffer.alloc(200, '.');
  data.writeUInt32BE(index);
  digest.copy(data, 4);
  return { exid: EXID, data };
}

async function transfer(blocks, capture) {
  const block = randomBytes(BLOCK_BYTES);
  const digest = createHash('sha256').update(block).digest();
  const serverStack = createStack({ link: { type: 'udp' } });
  const clientStack = createStack({ link: { type: 'udp', peerPort: serverStack.udpPort }, capture });
  const server = serverStack.createServer({ optionSpace: 'edo' }).listen(7000, '127.0.0.1');
  const client = clientStack.connect({
    host: '127.0.0.1',
    port: 7000,
    optionSpace: 'edo',
    requireOptionSpace: true,
  });
  const [socket] = await once(server, 'connection');

  let options = 0;
  let received = 0;
  socket.on('option', ({ data, offset }) => {
    const right =
      offset === received && offset === options * BLOCK_BYTES && data.equals(label(options, digest).data);
    if (!right) throw new Error(`Option ${options} is wrong`);
    options++;
  });
  socket.on('data', (chunk) => {
    const at = received % BLOCK_BYTES;
    if (!chunk.equals(block.subarray(at, at + chunk.length)))
      throw new Error(`Wrong data after byte ${received}`);
    received += chunk.length;
  });

  const start = performance.now();
  for (let index = 0; index < blocks; index++) {
    client.sendOption(label(index, digest));
    if (!client.write(block)) await once(client, 'drain');
  }
  await once(client.end().resume(), 'close');
  const seconds = (performance.now() - start) / 1000;
  await Promise.all([clientStack.close(), serverStack.close()]);
  if (options !== blocks || received !== blocks * BLOCK_BYTES) throw new Error('Something did not arrive');
  return { received, options, seconds, ...serverStack.stats() };
}

async function main() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'widetcp-'));
  try {
    const capture = path.join(folder, 'demo.pcapng');
    await transfer(1, capture);
    console.log(await describeCapture(capture));
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
  const { received, options, seconds, segmentsPredicted, segmentsIn } = await transfer(8192);
  console.log(
    `\nVerified ${received / 2 ** 20} MiB and ${options} options of 200 bytes in ${seconds.toFixed(2)} s.`,
  );
  console.log(`Rate: ${((received * 8) / seconds / 1e9).toFixed(2)} Gbit/s, with both ends on one thread.`);
  console.log(
    `Header prediction handled ${((100 * segmentsPredicted) / segmentsIn).toFixed(1)}% of ${segmentsIn} segments.`,
  );
}

main();
