import { encodeIcmpError, encodePacket, encodeTooBig } from '../../../lib/packet/packet';
import { brief, established, mss, Peer } from '../../support/peer';
import { connectedPair } from '../../support/simulated';
import { noise, record } from '../../support/streams';

async function withFullSegments(v6) {
  const peer = await established({ options: [mss(1460)] }, { v6 });
  peer.socket.write(Buffer.alloc(4000));
  return [peer, await peer.wait()];
}

describe('path MTU discovery', () => {
  test.each([false, true])(
    'a too-big message (IPv6: %p) resends at once, smaller, with the same window',
    async (v6) => {
      const [peer, [first, second]] = await withFullSegments(v6);
      const resent = await peer.send(encodeTooBig(first.packet, 1300));
      expect(Math.max(...resent.map(({ packet }) => packet.length))).toBe(1300);
      expect(resent.reduce((sum, { length }) => sum + length, 0)).toBe(4000);
      expect(await peer.send(encodeTooBig(second.packet, 1300), encodeTooBig(second.packet, 1400))).toEqual(
        [],
      );
      const { congestionWindow, mss } = peer.socket.info();
      expect(congestionWindow / mss).toBe(10);
    },
  );

  test.each([
    [false, 0, 1452],
    [false, 68, 512],
    [true, 1279, 1440],
  ])('IPv6: %p, an MTU of %i gives an MSS of %i', async (v6, mtu, expected) => {
    const [peer, [first]] = await withFullSegments(v6);
    await peer.send(encodeTooBig(first.packet, mtu));
    expect(peer.socket.info().mss).toBe(expected);
  });

  test('a message that quotes no data in flight, or has a bad checksum, is ignored', async () => {
    const [peer, [first]] = await withFullSegments(false);
    const corrupt = encodeTooBig(first.packet, 600);
    corrupt[27] ^= 1;
    await peer.send({ ack: 1461 });
    await peer.send(
      encodeTooBig(first.packet, 600),
      encodeTooBig(encodePacket({ ...first.tcp, seq: first.tcp.seq + 9000 }), 600),
      corrupt,
    );
    expect([peer.socket.info().mss, peer.drops]).toEqual([1460, { icmpIgnored: 2, badChecksum: 1 }]);
  });

  test('the larger size is tried again after ten minutes', async () => {
    const [peer, [first]] = await withFullSegments(false);
    await peer.send(encodeTooBig(first.packet, 1300));
    await peer.send({ ack: 4001 });
    await peer.wait(600_000);
    peer.socket.write(Buffer.alloc(1460));
    expect(brief(await peer.wait())).toEqual(['A 4001:5461 1']);
  });

  test.each([1400, 800])('a black hole at %i bytes is found without ICMP', async (mtu) => {
    const { clock, client, server } = await connectedPair({ mtu, icmp: false });
    const got = record(server);
    client.end(noise(200_000));
    await clock.advance(20_000);
    expect(got.data.equals(noise(200_000))).toBe(true);
    expect(client.info().mss).toBeLessThanOrEqual(mtu - 40);
  });

  test('an outage does not leave the segments small', async () => {
    const { network, clock, client, server } = await connectedPair();
    server.resume();
    network.set({ loss: 1 });
    client.write(noise(10_000));
    await clock.advance(10_000);
    network.set({ loss: 0 });
    await clock.advance(10_000);
    client.write(noise(10_000));
    await clock.advance(100);
    expect([server.bytesRead, client.info().mss]).toEqual([20_000, 1460]);
  });

  test('the room for options follows the path', async () => {
    const { clock, client } = await connectedPair({ mtu: 1000 }, { optionSpace: 'edo' });
    client.write(noise(3000));
    await clock.advance(100);
    expect(client.info().optionRoom).toBe(960 - 128 - 20);
  });

  test('options that no longer fit the path fail the socket by name', async () => {
    const { clock, client, server } = await connectedPair({ mtu: 600 }, { optionSpace: 'edo' });
    const [near, far] = [record(client), record(server)];
    for (let count = 0; count < 4; count++) client.sendOption({ exid: 1, data: Buffer.alloc(250) });
    client.write('x');
    await clock.advance(1000);
    expect([near.error.code, far.length]).toEqual(['ERR_OPTION_TOO_LARGE', 0]);
  });
});

describe('ICMP errors', () => {
  test.each([
    [false, 3, 0, 'ENETUNREACH'],
    [false, 3, 1, 'EHOSTUNREACH'],
    [false, 3, 3, 'ECONNREFUSED'],
    [false, 3, 13, 'EHOSTUNREACH'],
    [false, 11, 0, 'EHOSTUNREACH'],
    [true, 1, 0, 'ENETUNREACH'],
    [true, 1, 1, 'EACCES'],
    [true, 1, 3, 'EHOSTUNREACH'],
    [true, 1, 4, 'ECONNREFUSED'],
  ])('IPv6: %p, type %i code %i fails a connect with %s', async (v6, type, icmpCode, code) => {
    const peer = new Peer({ v6 });
    await peer.send(encodeIcmpError((await peer.connect()).packet, type, icmpCode));
    expect(peer.got.error).toMatchObject({ code, syscall: 'connect' });
  });

  test('Source Quench, and an error about another sequence number, are ignored', async () => {
    const peer = new Peer();
    const { packet, tcp } = await peer.connect();
    await peer.send(
      encodeIcmpError(packet, 4, 0),
      encodeIcmpError(encodePacket({ ...tcp, seq: tcp.seq + 1 }), 3, 1),
    );
    expect(peer.state).toBe('SYN-SENT');
  });

  test('one does not end a connection, but names its timeout', async () => {
    const [peer, [first]] = await withFullSegments(false);
    await peer.send(
      encodeIcmpError(first.packet, 3, 1),
      encodeIcmpError(first.packet, 3, 3),
      encodeIcmpError(first.packet, 3, 1),
    );
    expect(peer.state).toBe('ESTABLISHED');
    await peer.wait(900_000);
    expect(peer.got.error.code).toBe('EHOSTUNREACH');
  });
});
