// This file unpacks a compressed capture, which it knows by its first bytes and never by its name.
import { spawn } from 'node:child_process';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { codedError } from '../util/errors';

/** The formats, each by the name of its program, and their first bytes. */
const MAGIC = { gzip: '1f8b', zstd: '28b52ffd', xz: 'fd377a58', bzip2: '425a68', lz4: '04224d18' };
export type Compression = keyof typeof MAGIC;

/** Node is given this much at a time, which bounds what one step can unpack. */
const STEP_BYTES = 2048;

export function compressionOf(start: Buffer): Compression | undefined {
  return (Object.keys(MAGIC) as Compression[]).find((name) => start.toString('hex').startsWith(MAGIC[name]));
}

function broken(format: Compression, why: string): Error {
  const message = `the file's ${format} data is cut short or damaged: ${why}. Was it still being written or copied?`;
  return codedError('ERR_CAPTURE_DAMAGED', message);
}

/** A stream discards its unread output at an error. This takes the output as it comes, to keep all before the fault. */
async function* gunzip(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const stream = createGunzip();
  const output: Buffer[] = [];
  let failure: Error | undefined;
  let wake = (): void => {};
  stream.on('data', (chunk: Buffer) => output.push(chunk));
  stream.on('error', (error) => {
    failure = error;
  });
  stream.on('close', () => wake());
  const step = (begin: (done: () => void) => void): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve;
      if (stream.closed) resolve();
      else begin(resolve);
    });
  try {
    for await (const chunk of chunks) {
      for (let at = 0; at < chunk.length && !stream.closed; at += STEP_BYTES) {
        await step((done) => stream.write(chunk.subarray(at, at + STEP_BYTES), done));
        yield* output.splice(0);
      }
      if (stream.closed) break;
    }
    await step(() => stream.end());
    yield* output;
    if (failure) throw broken('gzip', failure.message);
  } finally {
    stream.destroy();
  }
}

async function* throughProgram(format: Compression, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const child = spawn(format, ['-d', '-c'], { stdio: ['pipe', 'pipe', 'ignore'] });
  const status = new Promise((resolve) => child.once('error', resolve).once('close', resolve));
  // If the input fails or the program stops reading, its status says so.
  pipeline(Readable.from(chunks), child.stdin, () => {});
  try {
    yield* child.stdout;
    const outcome = await status;
    if (outcome instanceof Error)
      throw codedError(
        'ERR_CAPTURE_COMPRESSED',
        `the file is compressed with ${format}, and that program cannot be run. Install it, or unpack the file first.`,
      );
    if (outcome !== 0) throw broken(format, `${format} ended with status ${outcome}`);
  } finally {
    child.kill();
  }
}

/** Node has only gzip in every version that we support, so the other formats go through their own programs. */
export function decompress(format: Compression, chunks: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  return format === 'gzip' ? gunzip(chunks) : throughProgram(format, chunks);
}
