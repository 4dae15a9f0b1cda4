// The Lua dissector, in tshark.
import { execFileSync } from 'node:child_process';
import path from 'node:path';
import { captureConversation, OPTION, SCHEMES, STREAM } from '../support/captures';
import { dissect, scratchFolder } from '../support/decoders';

const scratch = scratchFolder();
const values = (rows, column) => rows.flatMap((row) => row[column]?.split(',') ?? []).filter(Boolean);

test.each(SCHEMES)('it finds the options and the payload of %s', async (optionSpace) => {
  const file = await captureConversation(scratch('a.pcapng'), { optionSpace });
  const rows = dissect(file, 'tcp.dstport == 80', [
    'widetcp.scheme',
    'widetcp.option.data',
    'widetcp.payload',
  ]);
  expect(new Set(values(rows, 0))).toEqual(new Set([optionSpace]));
  expect(values(rows, 1).filter((data) => data === OPTION.data.toString('hex'))).toHaveLength(2);
  expect(values(rows, 2).join('')).toBe(STREAM.toString('hex'));
  expect(dissect(file, '_ws.lua.error || widetcp.malformed')).toEqual([]);
});

test.each([
  [{ aggregate: true, echo: true, echoCookie: true }, ['aggregated', 'echo', 'echoReply', 'echoCookie']],
  [{ userTimeoutOption: true }, ['userTimeout']],
  [{ md5Key: 'secret' }, ['md5']],
  [{ tcpAo: { keys: [{ sendId: 1, recvId: 1, secret: 'secret', algorithm: 'hmac-sha-1-96' }] } }, ['tcpAo']],
  [{ rfc1072Echo: true, fastOpen: true }, ['rfc1072Echo', 'rfc1072EchoReply', 'fastOpen']],
  [{ ttcp: true }, ['ccNew', 'cc', 'ccEcho']],
  [{ optionSpace: 'tcpct', tcpct: { timestamps64: true } }, ['tcpctCookie', 'tcpctTimestamps']],
  [{ optionSpace: 'inner-space', innerSpace: { handshake: 'explicit' } }, ['inSpaceO']],
])('it names the options of %j', async (settings, names) => {
  const rows = dissect(await captureConversation(scratch('a.pcapng'), settings), 'widetcp', [
    'widetcp.option',
  ]);
  expect(values(rows, 0)).toEqual(expect.arrayContaining(names));
});

test('cut and damaged packets raise no Lua error', async () => {
  const files = [];
  for (const optionSpace of SCHEMES) {
    const file = await captureConversation(scratch(optionSpace), { optionSpace });
    for (const flags of [
      '-s 41',
      '-s 57',
      '-s 66',
      '-s 100',
      '-E 0.02 -o 20 --seed 1',
      '-E 0.1 -o 20 --seed 2',
    ]) {
      files.push(`${file}${flags.replaceAll(' ', '')}`);
      execFileSync('editcap', [...flags.split(' '), file, files.at(-1)]);
    }
  }
  const all = path.join(path.dirname(files[0]), 'all');
  execFileSync('mergecap', ['-a', '-w', all, ...files]);
  expect([dissect(all, '_ws.lua.error'), dissect(all, 'widetcp').length > 200]).toEqual([[], true]);
});
