// An option stays with its own message and byte when that message is queued, cut short, retried or redirected.
import { scratchFolder } from '../support/decoders';
import { makeIdentity } from '../support/identity';
import { Namespace } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { run } from '../support/remote';

const scratch = scratchFolder();
const identity = makeIdentity(scratch('key'), scratch('cert'));
const TOO_LARGE = 'ERR_OPTION_TOO_LARGE';
let namespace;

beforeAll(async () => {
  namespace = await Namespace.create();
});

afterAll(() => namespace.close());

describe.each(NODE_MAJORS)('on Node %i', (major) => {
  const task = (_tools, input) => require('../applications/ownership').runCase(input);
  const outcome = (which, input = {}) =>
    run(namespace, task, { which, identity, ...input }, nodeBinary(major));

  test.each([
    ['bindOptions is harmless once the client has hung up', 'hungUp', 'allowed'],
    ['options that find no byte do not pass to the next response', 'noByteLeft', '|one||one|last'],
    [
      'options go with the next byte of a response, even a queued or corked one',
      'nextByte',
      '<head>|a<1><2>b<head>|a<1><2>b<head>|1\r\na\r\n<1><2>1\r\nb\r\n0\r\n\r\n|',
    ],
    ['a queued request has tcpOptions at its first byte, and bound ones at its next', 'queuedRequest', '0,2'],
    [
      'no part of a list that is too large is sent',
      'tooLarge',
      [TOO_LARGE, [TOO_LARGE, 'kept'], `<kept>|${TOO_LARGE}<kept>|${TOO_LARGE}`],
    ],
    [
      'members that an application adds do not make a message HTTP/2',
      'addedMembers',
      [
        ['', 'back'],
        ['aa', 'back'],
      ],
    ],
    ['the options of interim responses go to the final one', 'interim', ['100,103,200', '']],
  ])('%s', async (_title, which, expected) => {
    expect(await outcome(which)).toEqual(expected);
  });

  test.each([
    ['utf8', false],
    ['utf8', true],
    ['hex', false],
    ['hex', true],
  ])(
    'a paused TLS socket that reads %s has each option in place (set late: %s)',
    async (encoding, isLate) => {
      expect(await outcome('encoded', { encoding, isLate })).toEqual(['éééé<0>ü<1>éééé<2>z', [8, 10, 18]]);
    },
  );

  describe.each(['undici', 'undici7'])('%s', (name) => {
    test.each(['ours retry', 'retry ours'])('composed as %s gives the last attempt', async (order) => {
      expect(await outcome('retried', { name, order: order.split(' ') })).toEqual(['token', 'try 3']);
    });

    const REDIRECTED = { followed: ['token', 'token', ''], isFromLastHop: true, direct: 'token' };

    test.each(['ours redirect', 'redirect ours', 'ours retry redirect'])(
      'composed as %s keeps tcpOptions from another origin',
      async (order) => {
        expect(await outcome('redirected', { name, order: order.split(' ') })).toEqual(REDIRECTED);
      },
    );

    if (name === 'undici')
      test('keeps them from another origin with maxRedirections', async () => {
        const input = { name, order: ['ours'], more: { maxRedirections: 3 } };
        expect(await outcome('redirected', input)).toEqual(REDIRECTED);
      });

    test('does not send a refused HTTP/2 request, and optionsOf refuses the response to another', async () => {
      expect(await outcome('http2', { name })).toEqual({
        codes: Array(3).fill('ERR_OPTION_WITH_HTTP2'),
        paths: ['/plain'],
      });
    });

    test('gives an upgrade its own options, and its socket the later ones', async () => {
      expect(await outcome('upgraded', { name })).toEqual(['a<1>b<2>c<3>d', '0']);
    });
  });
});
