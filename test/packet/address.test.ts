import { formatAddress, parseAddress } from '../../lib/packet/address';

test.each([
  ['255.0.10.1', '255.0.10.1'],
  ['::', '::'],
  ['::1', '::1'],
  ['1::', '1::'],
  ['2001:0DB8:0:0:1:0:0:1', '2001:db8::1:0:0:1'],
  ['64:ff9b::192.0.2.33', '64:ff9b::c000:221'],
  ['::ffff:192.0.2.1', '192.0.2.1'],
  ['fe80::1%7', 'fe80::1'],
])('%s is shown as %s', (text, shown) => {
  expect(formatAddress(parseAddress(text).address)).toBe(shown);
});

test('only a link-local address has a scope, and a name is no address', () => {
  expect(['fe80::1%7', '2001:db8::1%7', 'localhost'].map((text) => parseAddress(text)?.scope)).toEqual([
    7,
    0,
    undefined,
  ]);
});
