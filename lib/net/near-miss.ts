// Other libraries pass their own settings through `connect` and `createServer`, so an unknown one cannot be refused. This
// file warns of one that looks like a misspelling of ours.

const MAX_KEYS_REMEMBERED = 1024;
/** Shorter names are too like other words, as `sack` is like `stack`, so only their case may be wrong. */
const LETTERS_FOR_ONE_EDIT = 8;
const LETTERS_FOR_TWO_EDITS = 12;

const simplify = (name: string): string => name.toLowerCase().replace(/[-_]/g, '');

/** Whether that many insertions, deletions, changes or swaps of neighbouring letters turn one into the other. */
function isWithin(edits: number, one: string, other: string): boolean {
  let same = 0;
  while (same < one.length && one[same] === other[same]) same++;
  if (edits === 0 || one === other) return one === other;
  const matchesWithout = (ofOne: number, ofOther: number): boolean =>
    isWithin(edits - 1, one.slice(same + ofOne), other.slice(same + ofOther));
  const isSwap = one[same] === other[same + 1] && one[same + 1] === other[same];
  return (
    matchesWithout(1, 0) || matchesWithout(0, 1) || matchesWithout(1, 1) || (isSwap && matchesWithout(2, 2))
  );
}

export function nearestSetting(key: string, settings: readonly string[]): string | undefined {
  const editsFor = ({ length }: string): number =>
    Number(length >= LETTERS_FOR_ONE_EDIT) + Number(length >= LETTERS_FOR_TWO_EDITS);
  return settings.find((setting) => isWithin(editsFor(setting), simplify(key), simplify(setting)));
}

/** Returns a function that warns once of each key that is near one of `settings`. */
export function nearMissChecker(settings: readonly string[]): (options: object) => void {
  const seen = new Set(settings);
  return (options) => {
    for (const key in options) {
      if (seen.has(key) || seen.size >= MAX_KEYS_REMEMBERED) continue;
      seen.add(key);
      const meant = nearestSetting(key, settings);
      if (meant)
        process.emitWarning(`widetcp ignores the setting "${key}". Did you mean "${meant}"?`, {
          code: 'WIDETCP_UNKNOWN_SETTING',
        });
    }
  };
}
