// Decoders that we did not write.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

const quiet = { encoding: 'utf8', stdio: ['ignore', 'pipe', 'ignore'], maxBuffer: 1 << 28 };

/** One array of field values for each packet that passes `filter`. Payload is left undissected. */
export function tshark(file, filter, fields = ['frame.number'], ...more) {
  const checks = [
    '-o',
    'tcp.check_checksum:TRUE',
    '-o',
    'ip.check_checksum:TRUE',
    '-d',
    'tcp.port==1-65535,data',
  ];
  const output = execFileSync(
    'tshark',
    [
      '-r',
      file,
      ...checks,
      ...more,
      '-Y',
      filter,
      '-T',
      'fields',
      ...fields.flatMap((field) => ['-e', field]),
    ],
    quiet,
  );
  return output
    .split('\n')
    .filter(Boolean)
    .map((line) => line.split('\t'));
}

/** The same, with our dissector. */
export const dissect = (file, filter, fields) =>
  tshark(file, filter, fields, '-X', `lua_script:${path.join(__dirname, '../../wireshark/widetcp.lua')}`);

/** Runs Python with Scapy's IP layers imported, and returns the JSON of what it assigns to `result`. */
export function scapy(code, ...args) {
  const imports =
    'import json, sys\nfrom scapy.layers.inet import *\nfrom scapy.layers.inet6 import *\nfrom scapy.utils import rdpcap';
  return JSON.parse(
    execFileSync(
      '/usr/bin/python3',
      ['-c', `${imports}\n${code}\nprint(json.dumps(result))`, ...args],
      quiet,
    ),
  );
}

/** A folder that goes when the test file ends. Call it at the top level. */
export function scratchFolder() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'widetcp-'));
  afterAll(() => fs.rmSync(folder, { recursive: true, force: true }));
  return (name) => path.join(folder, name);
}
