// The pieces from which the descriptions of options are made.

/** Puts an option's value in words. Returns undefined if the option cannot have that value. `option` is all of it. */
export type Describer = (value: Buffer, option: Buffer) => string | undefined;

export const hex = (value: Buffer): string => value.toString('hex');

export const words = (value: Buffer): number[] =>
  Array.from({ length: value.length / 4 }, (_, index) => value.readUInt32BE(4 * index));

export const opaque =
  (label: string) =>
  (value: Buffer): string =>
    `${label} ${hex(value)}`.trim();

export const flag =
  (label: string): Describer =>
  ({ length }) =>
    length === 0 ? label : undefined;

export const number =
  (label: string, bytes: number): Describer =>
  (value) =>
    value.length === bytes ? `${label} ${value.readUIntBE(0, bytes)}` : undefined;

export const either =
  (...describers: Describer[]): Describer =>
  (value, option) =>
    describers.map((each) => each(value, option)).find(Boolean);
