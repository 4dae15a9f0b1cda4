// Captures of one known conversation.
import { twoStacks } from './simulated';
import { noise, record } from './streams';

const RECORDER = '192.0.2.3';

export const SCHEMES = ['edo', 'long-options', 'extended-segments', 'inner-space', 'tcpct'];
export const OPTION = { exid: 0xa001, data: noise(200, 1) };
export const STREAM = Buffer.concat([Buffer.from('\x1b[31mhello'), noise(5000), Buffer.alloc(300)]);

/** The client sends `STREAM` with `OPTION` at bytes 0 and 10, if it has room, and the server's stack captures. */
export async function captureConversation(capture, client, { server = client, path, stacks } = {}) {
  const { network, clock, clientStack } = twoStacks(path, stacks);
  network
    .addServer(RECORDER, { ...stacks, capture })
    .createServer(server, (socket) => socket.resume())
    .listen(80);
  const socket = clientStack.connect({ ...client, host: RECORDER, port: 80 }, () => {
    for (const part of [STREAM.subarray(0, 10), STREAM.subarray(10)])
      (socket.optionSpace ? socket.sendOption(OPTION) : socket).write(part);
    socket.end();
  });
  await clock.until(record(socket).closed);
  await network.close();
  return capture;
}
