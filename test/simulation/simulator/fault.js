/** A broken promise. The soak groups these by `kind`, so whatever differs from seed to seed belongs in `detail`. */
class Fault extends Error {
  constructor(kind, detail) {
    super(detail ? `${kind}: ${detail}` : kind);
    this.kind = kind;
  }
}

function demand(condition, kind, detail) {
  if (!condition) throw new Fault(kind, detail);
}

module.exports = { Fault, demand };
