/** A repeatable source of numbers from 0 up to 1, by the xoshiro128** generator. */
export function seededRandom(seed: number): () => number {
  const rotate = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));
  const state = Int32Array.of(seed, seed / 2 ** 32, 0x9e3779b9, 0x243f6a88);
  const next = (): number => {
    const result = Math.imul(rotate(Math.imul(state[1], 5), 7), 9);
    const shifted = state[1] << 9;
    state[2] ^= state[0];
    state[3] ^= state[1];
    state[1] ^= state[2];
    state[0] ^= state[3];
    state[2] ^= shifted;
    state[3] = rotate(state[3], 11);
    return (result >>> 0) / 2 ** 32;
  };
  // Neighbouring seeds give similar numbers at first, so those are discarded.
  for (let count = 0; count < 32; count++) next();
  return next;
}
