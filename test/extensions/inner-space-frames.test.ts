// The frames of draft-briscoe-tcpm-inspace-mode-tcpbis-00, by section.
import { once } from 'node:events';
import fc from 'fast-check';
import { mergeSegments, shiftSequenceNumbers, splitSegments, stripOptions } from '../../lib/testing';
import { frame } from '../support/frames';
import { hex } from '../support/peer';
import { connectedPair } from '../support/simulated';
import { noise, record } from '../support/streams';
import { A, arrivals, asOption, B, FIRST, ON, payloads, upgraded } from '../support/upgraded';

describe('2.2 and appendix A: sending', () => {
  test('figure 3c by hand: marker, ZOMBI, SDS, InOO with Len, and a pad before the second frame', async () => {
    const peer = await upgraded();
    peer.socket.write(hex('0000 6162 0000 63'));
    const sent = await peer.wait();
    peer.socket.write('d');
    expect(payloads([...sent, ...(await peer.wait())])).toEqual([
      hex('0000 0006 000f 0001 0002 6162 0002 63'),
      hex('01 0000 0008 000a 0001 64'),
    ]);
  });

  test.each([
    ['a Suffix option alone', { suffix: A }],
    ['a Prefix option alone, with P', { prefix: B }],
    ['both, in figure 3b', { prefix: B, suffix: A }],
  ])('%s', async (_, options) => {
    const peer = await upgraded();
    if (options.prefix) peer.socket.setSegmentOptions([asOption(options.prefix)]);
    if (options.suffix) peer.socket.sendOption(asOption(options.suffix));
    peer.socket.write('xyz');
    expect(payloads(await peer.wait())).toEqual([frame(0, 'xyz', options)]);
  });

  test('NOPs end each kind on a word, and a Suffix option needs no data', async () => {
    const peer = await upgraded();
    peer.socket.sendOption({ kind: 77, data: hex('09') });
    expect(payloads(await peer.wait())).toEqual([frame(0, '', { suffix: hex('4d03 0901') })]);
    expect(payloads(await peer.wait(300))[0]).toEqual(frame(0, '', { suffix: hex('4d03 0901') }));
  });

  test('any payload is encoded as the draft says, leaves no other marker, and decodes again', async () => {
    const chunk = fc.oneof(
      fc.uint8Array({ minLength: 1, maxLength: 900, size: 'max' }),
      fc.uint8Array({ minLength: 1, maxLength: 900, size: 'max', max: 1 }),
      fc.integer({ min: 1, max: 900 }).map((length) => new Uint8Array(length)),
    );
    const property = fc.asyncProperty(fc.array(chunk, { minLength: 1, maxLength: 4 }), async (chunks) => {
      const peer = await upgraded();
      for (const data of chunks) {
        const expected = frame(peer.position, data);
        peer.socket.write(data);
        const [sent] = payloads(await peer.wait());
        expect(sent.equals(expected)).toBe(true);
        for (let at = (-peer.position & 3) + 2; at + 1 < sent.length; at += 2)
          if (sent.readUInt16BE(at) === 0) throw new Error('a marker');
        await peer.next(data);
      }
      expect(peer.got.data.equals(Buffer.concat(chunks))).toBe(true);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });
});

describe('2.3.2.2: receiving', () => {
  test('frames survive any cutting, joining, repetition and order', async () => {
    const parts = [
      ['one', {}],
      [Buffer.alloc(41), { suffix: A }],
      ['', { suffix: B }],
      ['two', { len: 2 }],
      [noise(200), { prefix: hex('4f04 0000'), suffix: A }],
    ];
    const stream = parts.reduce(
      (bytes, part) => Buffer.concat([bytes, frame(bytes.length, ...part)]),
      hex(''),
    );
    const place = fc.integer({ min: 0, max: stream.length });
    const property = fc.asyncProperty(
      fc.array(fc.tuple(place, place), { maxLength: 20 }),
      fc.array(place),
      async (ranges, cuts) => {
        const peer = await upgraded();
        const edges = [0, ...cuts.sort((a, b) => a - b), stream.length];
        for (const [from, to] of [...ranges, ...edges.slice(1).map((edge, index) => [edges[index], edge])])
          if (from < to) await peer.send(peer.at(from, stream.subarray(from, to)));
        expect(peer.got.data).toEqual(Buffer.concat(parts.map(([data]) => Buffer.from(data))));
        expect(arrivals(peer.got).filter(([kind]) => kind !== 79)).toEqual([
          [77, 3],
          [78, 44],
          [77, 47],
        ]);
        expect(arrivals(peer.got).filter(([kind]) => kind === 79)).toHaveLength(1);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test('Prefix, then Outer, then Suffix options', async () => {
    const peer = await upgraded();
    await peer.next('x', { prefix: A, suffix: hex('4f02 0101') }, { options: [B] });
    expect(arrivals(peer.got)).toEqual([
      [77, 0],
      [78, 0],
      [79, 0],
    ]);
  });

  test('behind a gap, a Prefix option is processed at once, and once, and a Suffix option waits', async () => {
    const peer = await upgraded();
    const first = frame(0, 'abc');
    await peer.send(peer.at(first.length, frame(first.length, 'def', { prefix: A, suffix: B })));
    expect(arrivals(peer.got)).toEqual([[77, 0]]);
    await peer.send(peer.at(0, first));
    expect([arrivals(peer.got), String(peer.got.data)]).toEqual([
      [
        [77, 0],
        [78, 3],
      ],
      'abcdef',
    ]);
  });

  const changed = (at, ...bytes) => {
    const bad = frame(12, 'more', { suffix: B });
    bad.set(bytes, at);
    return bad;
  };

  test.each([
    ['a Len of 3', changed(7, 7), 'innerSpaceLen'],
    ['a Len of 0', changed(7, 4), 'innerSpaceLen'],
    ['the jumbo format and a Len of 1', hex('00000000 0000000d 00000010 61626364'), 'innerSpaceLen'],
    ['no marker', changed(0, 9), 'innerSpaceMalformed'],
    ['an SDS shorter than its options', changed(5, 9), 'innerSpaceMalformed'],
    ['an offset past its end', changed(3, 0x20), 'innerSpaceMalformed'],
    ['an option that runs past InOO', changed(9, 5), 'innerSpaceMalformed'],
  ])('2.4: a frame with %s is dropped, and what came before it is acknowledged', async (_, bad, reason) => {
    const peer = await upgraded();
    const answers = [
      ...(await peer.send(peer.at(0, Buffer.concat([frame(0, 'good'), bad])))),
      ...(await peer.wait(100)),
    ];
    expect([String(peer.got.data), answers.at(-1).ack, peer.drops]).toEqual([
      'good',
      FIRST + 12,
      { [reason]: 1 },
    ]);
    await peer.send(peer.at(12, frame(12, '!')));
    expect(String(peer.got.data)).toBe('good!');
  });

  test('one that is found out only after part of it was taken fails the socket', async () => {
    const peer = await upgraded();
    const bad = changed(3, 0x20);
    await peer.raw(bad.subarray(0, 10));
    await peer.raw(bad.subarray(10));
    expect([peer.got.length, peer.got.error.code]).toEqual([0, 'EPROTO']);
  });

  test('a FIN inside a frame is no clean end', async () => {
    const peer = await upgraded();
    await peer.raw(frame(0, 'abcdef').subarray(0, 11), { flags: 'FA' });
    expect([peer.got.events, peer.got.error.code]).toEqual([['error', 'close'], 'EPROTO']);
  });

  test('a Prefix option beyond the FIN is not processed', async () => {
    const peer = await upgraded();
    await peer.next('a', {}, { flags: 'FA' });
    await peer.send(peer.at(40, frame(40, '', { prefix: A })));
    expect(peer.got.options).toEqual([]);
  });

  test('an SDS of 0xFFFF is the distance to the next frame', async () => {
    const peer = await upgraded();
    const stream = Buffer.concat([frame(0, noise(0xffff - 8)), frame(0xffff, 'end')]);
    for (let at = 0; at < stream.length; at += 1000) await peer.raw(stream.subarray(at, at + 1000));
    expect(peer.got.data.equals(Buffer.concat([noise(0xffff - 8), Buffer.from('end')]))).toBe(true);
  });
});

describe('2.3.1: sequence space and flow control', () => {
  test('an ACK is pure unless it has an option to carry', async () => {
    const peer = await upgraded();
    expect(payloads([...(await peer.next('a')), ...(await peer.wait(100))])).toEqual([hex('')]);
    peer.socket.setSegmentOptions([asOption(A)]);
    expect(payloads([...(await peer.next('b')), ...(await peer.wait(100))])).toEqual([
      frame(0, '', { prefix: A }),
    ]);
    // It counts as acknowledged.
    expect(await peer.wait(60_000)).toEqual([]);
  });

  test('impure ACKs draw one pure ACK a round trip at most, and never an impure one', async () => {
    const peer = await upgraded();
    peer.socket.setSegmentOptions([asOption(A)]);
    const answers = [];
    for (let count = 0; count < 20; count++) answers.push(...(await peer.next('', { prefix: B })));
    answers.push(...(await peer.wait(10_000)));
    expect([answers.map(({ length, ack }) => [length, ack]), peer.got.options.length]).toEqual([
      [[0, FIRST + 240]],
      20,
    ]);
  });

  test('the gap of a lost impure ACK is filled when data follows it', async () => {
    const peer = await upgraded();
    peer.socket.setSegmentOptions([asOption(A)]);
    await peer.next('a');
    await peer.wait(100);
    peer.socket.write('b');
    const [data] = await peer.wait();
    const sack = [[data.seq, data.seq + data.length]];
    const again = [...(await peer.send(peer.at(peer.position, '', { sack }))), ...(await peer.wait(300))];
    expect([data.seq, again[0].seq, again[0].tcp.payload]).toEqual([
      FIRST + 12,
      FIRST,
      frame(0, '', { prefix: A }),
    ]);
  });

  test('framing and Prefix options do not use the window, and pass when it is zero', async () => {
    const peer = await upgraded({ limits: { receiveBufferBytes: 2048 } });
    peer.socket.pause();
    const prefix = Buffer.concat([hex('4dc8'), noise(198)]);
    let window = 2048;
    while (window > 0) {
      const answers = [
        ...(await peer.next(noise(Math.min(512, window)), { prefix })),
        ...(await peer.wait(100)),
      ];
      expect(answers.at(-1).ack).toBe(FIRST + peer.position);
      window = answers.at(-1).window;
    }
    const [ack] = [...(await peer.next('', { prefix: B })), ...(await peer.wait(100))].slice(-1);
    expect([ack.ack, ack.window]).toEqual([FIRST + peer.position, 0]);
    expect(arrivals(peer.got).at(-1)[0]).toBe(78);
  });

  test('a peer that ignores the window cannot fill memory', async () => {
    const peer = await upgraded({ limits: { receiveBufferBytes: 4096 } });
    peer.socket.pause();
    for (let count = 0; count < 400; count++) await peer.next(noise(1000));
    peer.socket.resume();
    await peer.wait();
    expect(peer.got.length).toBeLessThan(150_000);
  });

  test('nor can one that never acknowledges our impure ACKs', async () => {
    const peer = await upgraded({ limits: { sendBufferBytes: 4096 } });
    peer.socket.setSegmentOptions([{ kind: 77, data: noise(250) }]);
    const sent = [];
    for (let count = 0; count < 400; count++) sent.push(...(await peer.next('data')));
    expect(Math.max(...sent.map(({ seq }) => seq))).toBeLessThan(25_000);
  });

  test('impure ACKs that a device cuts up draw no storm', async () => {
    const { client, server, clock, network } = await connectedPair({ middleboxes: [splitSegments(50)] }, ON);
    for (const socket of [client, server]) socket.setSegmentOptions([{ exid: 1, data: noise(240) }]).resume();
    client.write('a');
    await clock.advance(1000);
    expect(network.toServer.stats.packets).toBeLessThan(30);
  });

  test('an impure ACK goes into a zero window, and data follows when it opens', async () => {
    const peer = await upgraded();
    peer.socket.setSegmentOptions([asOption(A)]);
    peer.window = 0;
    await peer.send(peer.at(0, ''));
    peer.socket.write('waits');
    expect(payloads([...(await peer.next('a')), ...(await peer.wait(100))])).toEqual([
      frame(0, '', { prefix: A }),
    ]);
    const opened = await peer.send(peer.at(peer.position, '', { window: 1000, ack: FIRST + 12 }));
    expect(payloads(opened)).toEqual([frame(12, 'waits', { prefix: A })]);
  });

  test('two ends with Prefix options and stalled readers fall quiet, and finish when they read', async () => {
    const limits = { receiveBufferBytes: 4096 };
    const { client, server, clock, clientStack } = await connectedPair({}, ON, { limits });
    for (const socket of [client, server]) {
      socket.setSegmentOptions([{ exid: 1, data: noise(200) }]);
      socket.end(noise(200_000));
    }
    await clock.advance(10_000);
    const before = clientStack.stats().segmentsOut;
    await clock.advance(10_000);
    expect(clientStack.stats().segmentsOut - before).toBeLessThan(6);
    const both = await clock.until(Promise.all([client, server].map((socket) => record(socket).closed)));
    expect(both.map(({ data }) => data.equals(noise(200_000)))).toEqual([true, true]);
  });
});

describe('appendix B: ModeSwitch', () => {
  const modeSwitch = (i, r) => ({ suffix: Buffer.from([0xd0, 3, (i << 1) | r, 1]) });
  const switches = (peer) => {
    const events = [];
    peer.socket.on('modeSwitch', ({ innerSpace }) => events.push(innerSpace));
    return events;
  };

  test('figure 5: the requester asks, re-echoes the confirmation, and then sends no more frames', async () => {
    const peer = await upgraded();
    const events = switches(peer);
    peer.socket.leaveInnerSpace();
    const sent = [...(await peer.wait()), ...(await peer.next('framed', modeSwitch(0, 0)))];
    await peer.raw(Buffer.from(' raw'));
    peer.socket.write('plain');
    expect(payloads([...sent, ...(await peer.wait())]).filter(({ length }) => length > 0)).toEqual([
      frame(0, '', modeSwitch(0, 1)),
      frame(12, '', modeSwitch(0, 0)),
      Buffer.from('plain'),
    ]);
    expect([String(peer.got.data), events, peer.socket.optionSpace]).toEqual(['framed raw', [false], null]);
  });

  test('the responder confirms, ignores unused flags, and reads frames until the re-echo', async () => {
    const peer = await upgraded();
    expect(payloads(await peer.next('', { suffix: hex('d003 fd01') }))).toEqual([
      frame(0, '', modeSwitch(0, 0)),
    ]);
    await peer.next('a');
    await peer.raw(Buffer.concat([frame(peer.position, 'b', modeSwitch(0, 0)), hex('0000 63')]));
    expect(peer.got.data).toEqual(hex('6162 0000 63'));
  });

  test.each([0, 1])('a refusal with R=%i leaves Inner Space on', async (r) => {
    const peer = await upgraded();
    const events = switches(peer);
    peer.socket.leaveInnerSpace();
    await peer.next('', modeSwitch(1, r));
    await peer.next('still');
    expect([events, peer.socket.optionSpace, String(peer.got.data)]).toEqual([
      [true],
      'inner-space',
      'still',
    ]);
  });

  test('as an Outer option it counts for nothing', async () => {
    const peer = await upgraded();
    await peer.next('a', {}, { options: [modeSwitch(0, 0).suffix] });
    await peer.next('b');
    expect(String(peer.got.data)).toBe('ab');
  });

  test('both ends may ask at once', async () => {
    const { client, server, clock } = await connectedPair({}, ON);
    for (const socket of [client, server]) socket.leaveInnerSpace();
    await clock.until(Promise.all([client, server].map((socket) => once(socket, 'modeSwitch'))));
    const both = [client, server].map((socket) => record(socket.end(noise(5000))).closed);
    expect((await clock.until(Promise.all(both))).map(({ data }) => data)).toEqual([
      noise(5000),
      noise(5000),
    ]);
  });
});

const BOXES = {
  strip: () => stripOptions(),
  split: () => splitSegments(333),
  merge: () => mergeSegments(),
  shift: () => shiftSequenceNumbers(0x7ffffff1),
};

test.each([...Object.keys(BOXES), 'strip split merge shift', 'merge shift split strip'])(
  'bytes and options are intact, with loss, through: %s',
  async (names) => {
    const middleboxes = names.split(' ').map((name) => BOXES[name]());
    const { client, server, clock } = await connectedPair({ middleboxes, loss: 0.02, reorder: 0.05 }, ON);
    const chunks = Array.from({ length: 40 }, (_, index) => noise(1 + 97 * index, index));
    const both = [client, server].map((socket) => {
      for (const [index, chunk] of chunks.entries()) {
        socket.sendOption({ exid: 1, data: noise(200, index) });
        socket.write(chunk);
      }
      return record(socket.end()).closed;
    });
    for (const { data, options } of await clock.until(Promise.all(both))) {
      expect(data.equals(Buffer.concat(chunks))).toBe(true);
      expect(options.map((option) => [option.offset, option.data])).toEqual(
        chunks.map((_, index) => [Buffer.concat(chunks.slice(0, index)).length, noise(200, index)]),
      );
    }
  },
);
