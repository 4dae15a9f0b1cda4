import { once } from 'node:events';
import { Network } from '../../lib/testing';
import { record } from './streams';

export const CLIENT = '192.0.2.1';
export const SERVER = '192.0.2.2';

/** A client and a server stack on a simulated path. */
export function twoStacks(path = {}, stackOptions = {}) {
  const network = new Network(path);
  return {
    network,
    clock: network.clock,
    clientStack: network.addClient(CLIENT, stackOptions),
    serverStack: network.addServer(SERVER, stackOptions),
  };
}

/** The same, with one connection made. `options` go to both ends. */
export async function connectedPair(path = {}, options = {}, stackOptions = {}) {
  const stacks = twoStacks(path, stackOptions);
  const listener = stacks.serverStack.createServer({ allowHalfOpen: true, ...options }).listen(80);
  const client = stacks.clientStack.connect({ host: SERVER, port: 80, allowHalfOpen: true, ...options });
  const [[server]] = await stacks.clock.until(
    Promise.all([once(listener, 'connection'), once(client, 'connect')]),
  );
  return { ...stacks, listener, client, server };
}

/** Writes for as long as the socket takes data. */
export function flood(socket) {
  const chunk = Buffer.alloc(65536);
  const pump = () => {
    while (socket.write(chunk));
  };
  socket.on('drain', pump);
  pump();
}

/** A middlebox that notes each packet in `packets`, and drops those that `drops` picks. */
export function tap(drops = () => false) {
  const box = (packet, { direction, clock, forward }) => {
    const flags = [...'FSR.A'].filter((letter, bit) => letter !== '.' && packet.flags & (1 << bit));
    const seen = {
      ...packet,
      at: clock.now(),
      toServer: direction === 'toServer',
      letters: [...'SFRA'].filter((letter) => flags.includes(letter)).join(''),
    };
    box.packets.push(seen);
    if (!box.drops(seen)) forward(packet);
  };
  return Object.assign(box, {
    packets: [],
    drops,
    /** Since the last call. "> SFA 5" went to the server with SYN, FIN, ACK and 5 bytes after Data Offset. */
    take: () =>
      box.packets
        .splice(0)
        .map(({ toServer, letters, payload }) =>
          `${toServer ? '>' : '<'} ${letters} ${payload.length || ''}`.trim(),
        ),
  });
}

/** A server on port 80 that gives each whole request `reply(request)`, and a client whose `ask` makes one. */
export function service({ path = {}, client = {}, server = client, reply = (request) => request, stacks }) {
  const wire = tap();
  const both = twoStacks({ delay: 25, ...path, middleboxes: [wire, ...(path.middleboxes ?? [])] }, stacks);
  const served = [];
  const serve = (stack, settings = server) =>
    stack
      .createServer({ allowHalfOpen: true, ...settings }, (socket) => {
        const got = Object.assign(record(socket), { socket, atStart: socket.info() });
        served.push(got);
        socket.on('end', () => socket.end(reply(got.data)));
      })
      .listen(80);
  /** `took` is the milliseconds until the end of the reply. */
  const ask = async (request, more = {}) => {
    const { clock, clientStack } = both;
    const start = clock.now();
    const socket = clientStack.connect({ host: SERVER, port: 80, ...client, ...more });
    const got = Object.assign(record(socket), { socket });
    socket.on('end', () => (got.took = clock.now() - start)).end(request);
    await clock.until(got.closed);
    await clock.advance(500);
    return got;
  };
  return { ...both, wire, served, serve, ask, listener: serve(both.serverStack) };
}

/** Rows for `test.each`: a name, and the maker of a middlebox that loses, repeats or delays one of the first packets. */
export function mishaps(packets) {
  const fates = {
    lost: () => {},
    repeated: (send, clock) => [0, 80].map((wait) => clock.setTimeout(send, wait)),
    late: (send, clock) => clock.setTimeout(send, 1200),
  };
  return Object.entries(fates).flatMap(([name, fate]) =>
    ['toServer', 'toClient'].flatMap((way) =>
      Array.from({ length: packets >> 1 }, (_, index) => [
        `packet ${index + 1} ${way} is ${name}`,
        () => {
          let seen = 0;
          return (packet, { direction, clock, forward }) =>
            direction === way && seen++ === index ? fate(() => forward(packet), clock) : forward(packet);
        },
      ]),
    ),
  );
}
