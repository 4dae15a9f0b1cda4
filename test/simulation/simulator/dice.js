/** Seeded choices. The generator (sfc32) is our own copy, so that a seed draws the same for every build under test. */
class Dice {
  #state;
  #seed;
  #aside;

  constructor(seed) {
    this.#seed = seed;
    this.#state = Int32Array.of(0x9e3779b9, seed / 2 ** 32, seed, 1);
    // Neighbouring seeds start out alike.
    for (let count = 0; count < 16; count++) this.random();
  }

  /** Dice of their own for the same seed. What is drawn from them leaves the rest of the seed's scenario as it is. */
  get aside() {
    this.#aside ??= new Dice(this.#seed + 2 ** 40);
    return this.#aside;
  }

  /** From 0 up to 1. */
  random = () => {
    const state = this.#state;
    const result = (state[0] + state[1] + state[3]++) | 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] + (state[2] << 3);
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + result;
    return (result >>> 0) / 2 ** 32;
  };

  chance(share) {
    return this.random() < share;
  }

  /** Both limits are included. */
  integer(min, max) {
    return min + Math.floor(this.random() * (max - min + 1));
  }

  /** From `min` to `max`, with each order of magnitude about as likely as the next. */
  skewed(min, max) {
    return min + Math.floor((max - min + 2) ** this.random()) - 1;
  }

  pick(...choices) {
    return choices[this.integer(0, choices.length - 1)];
  }

  /** `usual` two times in three, and otherwise one of the rest. */
  often(usual, ...rare) {
    return this.chance(2 / 3) ? usual : this.pick(...rare);
  }

  /** One key of `weights`. */
  weighted(weights) {
    const entries = Object.entries(weights);
    let left = this.random() * entries.reduce((sum, [, weight]) => sum + weight, 0);
    return entries.find(([, weight]) => (left -= weight) < 0)[0];
  }

  shuffled(items) {
    const left = [...items];
    return items.map(() => left.splice(this.integer(0, left.length - 1), 1)[0]);
  }

  list(length, draw) {
    return Array.from({ length }, (_, index) => draw(index));
  }

  bytes(length) {
    return Buffer.from(this.list(length, () => this.integer(0, 255)));
  }
}

module.exports = { Dice };
