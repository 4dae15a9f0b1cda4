// What the command prints, and how it ends.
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

/** One line of ASCII, with buffers in hex. */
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

/** On a terminal each replaces the last, and an empty one clears it. */
export function showProgress(message: string): void {
  if (!process.stderr.isTTY) {
    if (message) process.stderr.write(`${message}\n`);
  } else if (message || isShowingProgress) {
    process.stderr.write(`\r\x1b[K${message}`);
    isShowingProgress = message !== '';
  }
}
