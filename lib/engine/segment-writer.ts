import type { Path } from '../packet/address';
import { EcnField, HEADER_BYTES } from '../packet/header';
import { type Codepoint, Kind, prefixBytes, TIMESTAMPS_BYTES } from '../packet/options';
import type { NativeEngine, SharedMemory } from './addon';
import { type Block, BORROWED } from './block-pool';
import { Capacity, CommandField, CommandFlag, PieceField } from './layout';
import { writePath } from './path-row';
import { type Signer, signedSegments } from './signer';

/** The most payload in one command, which also bounds its pieces. */
export const MAX_COMMAND_BYTES = 65535;
const MAX_COMMAND_WORDS = CommandField.Words + 64 * PieceField.Words;
const UNSET = -1;

interface Unsigned {
  readonly path: Path;
  readonly signer: Signer;
  readonly pieces: Buffer[];
  /** Set if a borrowed buffer has lost its memory. As in C++, the command is then left out. */
  hasLostBytes: boolean;
}

/** Queues send commands in shared memory. Call `begin`, write the options, add any payload, and then call `commit`. */
export class SegmentWriter {
  private readonly commands: Int32Array;
  private readonly options: Buffer;
  private readonly view: DataView;
  /** The application's own buffers that the queued commands send from. */
  private borrowed: Buffer[] | undefined = undefined;
  private row = 0;
  private rowEnd = 0;
  private optionsAt = 0;
  private optionsEnd = 0;
  /** This is made for the first signed connection, so that a stack without one never looks a path up. */
  signers: WeakMap<Path, Signer> | undefined = undefined;
  /** Set while the command being written is one to sign. */
  private unsigned: Unsigned | undefined = undefined;

  constructor(
    private readonly native: NativeEngine,
    memory: SharedMemory,
  ) {
    this.commands = memory.commands;
    this.options = memory.commandOptions;
    this.view = new DataView(this.options.buffer, this.options.byteOffset);
  }

  /** The length of the header so far. */
  get headerLength(): number {
    return HEADER_BYTES + this.optionsEnd - this.optionsAt;
  }

  get optionBytes(): number {
    return this.optionsEnd - this.optionsAt;
  }

  /** Has `signer` sign all that is sent with this very `path` object, which a connection keeps from its first SYN on. */
  signWith(path: Path, signer: Signer): void {
    this.signers ??= new WeakMap();
    this.signers.set(path, signer);
  }

  signerOf(path: Path): Signer | undefined {
    return this.signers?.get(path);
  }

  begin(path: Path, seq: number, ack: number, flags: number, window: number, typeOfService = 0): void {
    const full =
      this.row + MAX_COMMAND_WORDS > Capacity.CommandWords ||
      this.optionsAt + MAX_COMMAND_BYTES > Capacity.CommandOptionBytes;
    if (full) this.transmit();
    const { commands, row } = this;
    writePath(commands, row, path);
    commands[row + CommandField.Seq] = seq;
    commands[row + CommandField.Ack] = ack;
    commands[row + CommandField.Flags] = flags;
    commands[row + CommandField.Window] = window;
    commands[row + CommandField.TypeOfService] = typeOfService;
    commands[row + CommandField.DataOffset] = UNSET;
    commands[row + CommandField.LengthFieldAt] = 0;
    commands[row + CommandField.Pieces] = 0;
    this.rowEnd = row + CommandField.Words;
    this.optionsEnd = this.optionsAt;
    if (this.signers === undefined) return;
    const signer = this.signers.get(path);
    this.unsigned = signer && { path, signer, pieces: [], hasLostBytes: false };
  }

  uint8(value: number): void {
    this.options[this.optionsEnd++] = value;
  }

  uint16(value: number): void {
    this.view.setUint16(this.optionsEnd, value);
    this.optionsEnd += 2;
  }

  uint32(value: number): void {
    this.view.setInt32(this.optionsEnd, value);
    this.optionsEnd += 4;
  }

  bytes(bytes: Uint8Array): void {
    if (bytes.length === 0) return;
    this.options.set(bytes, this.optionsEnd);
    this.optionsEnd += bytes.length;
  }

  /** Adds the NOPs that make the header whole words once `following` more bytes are written. */
  pad(following = 0): void {
    for (let count = (this.optionsAt - this.optionsEnd - following) & 3; count > 0; count--)
      this.options[this.optionsEnd++] = Kind.Nop;
  }

  /** Adds `byte` until there are `optionBytes` after the fixed header. */
  fill(byte: number, optionBytes: number): void {
    while (this.optionsEnd < this.optionsAt + optionBytes) this.uint8(byte);
  }

  /** Writes an option's kind, length and any ExID. The caller writes the value. */
  optionHead(codepoint: Codepoint, valueLength: number): void {
    const prefix = prefixBytes(codepoint);
    this.uint16(((prefix === 2 ? codepoint : Kind.Experiment2) << 8) | (prefix + valueLength));
    if (prefix > 2) this.uint16(codepoint);
  }

  wordOption(codepoint: Codepoint, value: number): void {
    this.optionHead(codepoint, 4);
    this.uint32(value);
  }

  timestamps(tsVal: number, tsEcr: number): void {
    const { view, optionsEnd } = this;
    view.setUint16(optionsEnd, (Kind.Timestamps << 8) | TIMESTAMPS_BYTES);
    view.setInt32(optionsEnd + 2, tsVal);
    view.setInt32(optionsEnd + 6, tsEcr);
    this.optionsEnd += TIMESTAMPS_BYTES;
  }

  /** Leaves two bytes that C++ fills with each segment's own length. */
  lengthField(): void {
    this.commands[this.row + CommandField.LengthFieldAt] = this.headerLength;
    this.uint16(0);
  }

  /** Makes Data Offset point here, or gives it a value. Without this call it covers every option. */
  endOrdinaryHeader(dataOffset = this.headerLength >> 2): void {
    this.commands[this.row + CommandField.DataOffset] = dataOffset;
  }

  /** Has the link send it in the most ordinary way, in case another is why it was lost. */
  markRetransmission(): void {
    this.commands[this.row + CommandField.Flags] |= CommandFlag.Retransmission;
  }

  /** Sets ECT(0) in the IP header of every segment of the command. */
  markEcnCapable(): void {
    this.commands[this.row + CommandField.TypeOfService] |= EcnField.Ect0;
  }

  addFlags(flags: number): void {
    this.commands[this.row + CommandField.Flags] |= flags;
  }

  /** Adds payload by reference, so the block must not change before the next `transmit`. */
  payload(block: Block, at: number, length: number): void {
    const { commands, rowEnd, unsigned } = this;
    if (unsigned !== undefined) {
      if (at + length > block.bytes.length) unsigned.hasLostBytes = true;
      else unsigned.pieces.push(block.bytes.subarray(at, at + length));
      return;
    }
    commands[rowEnd + PieceField.Block] = block.id === BORROWED ? this.lend(block.bytes) : block.id;
    commands[rowEnd + PieceField.At] = at;
    commands[rowEnd + PieceField.Length] = length;
    commands[this.row + CommandField.Pieces]++;
    this.rowEnd += PieceField.Words;
  }

  /** Ends the command. C++ cuts its payload into segments of `segmentSize` bytes. */
  commit(segmentSize = 0): void {
    const { commands, row } = this;
    const optionBytes = this.optionsEnd - this.optionsAt;
    if (commands[row + CommandField.DataOffset] === UNSET)
      commands[row + CommandField.DataOffset] = (HEADER_BYTES + optionBytes) >> 2;
    if (this.unsigned !== undefined) {
      this.commitSigned(this.unsigned, segmentSize);
      return;
    }
    commands[row + CommandField.OptionsAt] = this.optionsAt;
    commands[row + CommandField.OptionsLength] = optionBytes;
    commands[row + CommandField.SegmentSize] = segmentSize;
    this.row = this.rowEnd;
    this.optionsAt = this.optionsEnd;
  }

  /** Sends what is queued. Never calls back into JavaScript. */
  transmit(): void {
    const { row: words, borrowed } = this;
    this.row = 0;
    this.optionsAt = 0;
    this.borrowed = undefined;
    if (words > 0) this.native.transmit(words, borrowed);
  }

  /** Each segment has a signature of its own, so each replaces the command with one that has all its bytes. */
  private commitSigned({ path, signer, pieces, hasLostBytes }: Unsigned, segmentSize: number): void {
    this.unsigned = undefined;
    if (hasLostBytes) return;
    const field = (name: CommandField): number => this.commands[this.row + name];
    const command = {
      path,
      seq: field(CommandField.Seq),
      ack: field(CommandField.Ack),
      flags: field(CommandField.Flags),
      window: field(CommandField.Window),
      dataOffset: field(CommandField.DataOffset),
      lengthFieldAt: field(CommandField.LengthFieldAt),
      options: this.options.subarray(this.optionsAt, this.optionsEnd),
      payload: pieces.length === 1 ? pieces[0] : Buffer.concat(pieces),
      segmentSize,
    };
    const typeOfService = field(CommandField.TypeOfService);
    for (const segment of signedSegments(command, signer)) {
      const flags = (command.flags & ~0xff) | segment[13];
      this.begin(path, segment.readInt32BE(4), command.ack, flags, command.window, typeOfService);
      this.unsigned = undefined;
      this.bytes(segment.subarray(HEADER_BYTES));
      this.endOrdinaryHeader(segment[12] >> 4);
      this.commit();
    }
  }

  /** Returns the number by which the next `transmit` knows `bytes`. See `PieceField.Block`. */
  private lend(bytes: Buffer): number {
    this.borrowed ??= [];
    return -this.borrowed.push(bytes);
  }
}
