// This file formats the command's output and errors, and defines its exit codes.
import { once } from 'node:events';

export const enum Exit {
  /** A connection, a peer or a file was at fault. */
  Failed = 1,
  Usage = 2,
  /** This host cannot open the link. */
  Unavailable = 3,
}

/** A failure that the user can mend, so it needs no stack trace. */
export class CommandError extends Error {
  constructor(
    message: string,
    readonly exit: Exit,
    readonly code = exit === Exit.Usage ? 'ERR_USAGE' : 'ERR_FAILED',
  ) {
    super(message);
  }
}

/** These rewrite the library's messages, which name its settings where a user of the command has flags. */
const FLAGS: [RegExp, string][] = [
  [/(use|set) optionSpace: '([\w-]+)'/g, '$1 --option-space $2'],
  [/"optionSpace"|optionSpace/g, '--option-space'],
  [/requireOptionSpace/g, '--require-option-space'],
  [/"?synOptions(\[\d+\])?(\.data)?"?/g, '--syn-option'],
  [/"options\[\d+\](\.data)?"/g, '--segment-option'],
  [/"option(\.data)?"|sendOption\(\)/g, '--option'],
  [/"ttcp\.trust"/g, '--trust'],
  [/"codepoints[\w.]*"/g, '--codepoint'],
  [/link\.peerPort/g, '--udp-port'],
  [/, or free 10 bytes with timestamps: false/g, ''],
  [/"(ttcp|aggregate)"/g, '--$1'],
  [/"fastOpen"/g, '--fast-open'],
  [/"echoCookie"/g, '--echo-cookie'],
  [/"rfc1072Echo"/g, '--rfc1072-echo'],
  [/Set echo: true at both ends/g, 'Turn Echo on at both ends'],
  [/both also need echoCookie: true/g, 'the client also needs --echo-cookie'],
  [/Choose another kind or ExID/g, '$&, or turn off the extension that has it'],
  // A listener has every extension on, so it leaves out the remarks on those that its client did not ask for.
  [/ [\w-]+ is off: (the peer's SYN (did|was) not|neither)[^.]*\./g, ''],
];

export function inFlags(error: Error): string {
  if (error instanceof CommandError) return error.message;
  return FLAGS.reduce((text, [name, flag]) => text.replace(name, flag), error.message);
}

/** Anything but printable ASCII becomes an escape, so that no byte from the wire can steer a terminal. */
export function escapeBytes(bytes: Buffer): string {
  const SHORT: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t', '"': '\\"', '\\': '\\\\' };
  return bytes
    .toString('latin1')
    .replace(
      /[^ -~]|["\\]/g,
      (byte) => SHORT[byte] ?? `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`,
    );
}

/** Returns one line of JSON in ASCII, with buffers in hex. */
export function toJson(value: unknown): string {
  const text = JSON.stringify(value, function (this: Record<string, unknown>, key, inner) {
    return Buffer.isBuffer(this[key]) ? this[key].toString('hex') : inner;
  });
  return `${text.replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)}\n`;
}

export function formatEnd(address: string | undefined, port: number | undefined): string {
  return address?.includes(':') ? `[${address}]:${port}` : `${address}:${port}`;
}

export function formatTable(rows: readonly string[][]): string {
  const widthOf = (column: number): number => Math.max(...rows.map((row) => row[column].length));
  return rows
    .map(
      (row) =>
        `${row
          .map((cell, column) => cell.padEnd(widthOf(column)))
          .join('  ')
          .trimEnd()}\n`,
    )
    .join('');
}

/** Waits for a slow reader, so that output never piles up. */
export async function print(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

let isShowingProgress = false;

export function warn(message: string): void {
  showProgress('');
  process.stderr.write(`widetcp: ${message}\n`);
}

/** Shows progress on standard error. On a terminal each message replaces the last, and an empty one clears it. */
export function showProgress(message: string): void {
  if (!process.stderr.isTTY) {
    if (message) process.stderr.write(`${message}\n`);
  } else if (message || isShowingProgress) {
    process.stderr.write(`\r\x1b[K${message}`);
    isShowingProgress = message !== '';
  }
}
