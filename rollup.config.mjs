// Joins the modules that tsc has left in build/lib into the few files of dist/. Node spends most of a millisecond on
// each file that it loads, and V8 reads a name in the same file faster than one that was imported.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';

const MODULES = path.resolve('build/lib');
const ENTRIES = [
  'index',
  'public',
  'http/index',
  'testing/index',
  'wire/index',
  'options/index',
  'register/index',
  'cli/main',
];
/**
 * The source loads these with `require`, on first use. Rollup leaves such a call as it is. Its path stays right because
 * the caller is one folder down, both in lib/ and in dist/.
 */
const LOADED_LATER = [
  'extensions/registry',
  'net/extension-calls',
  'extensions/aes-cmac',
  'tcp/recovery/bbr-recovery',
];
/** This package has only ES modules, which Node before 20.19 cannot `require`. So the part that we use is built in. */
const BUILT_IN = '@noble/ciphers';

/** Its licence asks that copies carry the notice. */
function banner({ moduleIds }) {
  if (!moduleIds.some((id) => id.includes(BUILT_IN))) return '';
  const licence = path.join(path.dirname(createRequire(import.meta.url).resolve(BUILT_IN)), 'LICENSE');
  return `/*! This file includes code from ${BUILT_IN}.\n\n${readFileSync(licence, 'utf8')}*/`;
}

/** Resolves an import as Node's `require` would. Other packages and Node's own modules stay outside. */
function resolveId(name, importer) {
  if (!importer) return null;
  if (name.startsWith(BUILT_IN)) return createRequire(import.meta.url).resolve(name);
  if (!name.startsWith('.')) return false;
  const target = path.resolve(path.dirname(importer), name);
  if (target.endsWith('.js')) return target;
  return existsSync(`${target}.js`) ? `${target}.js` : `${target}/index.js`;
}

/** Whether `require('widetcp')` loads the module `id`. */
function isInCore(id, graph, seen = new Set()) {
  if (id === `${MODULES}/public.js`) return true;
  if (seen.has(id)) return false;
  seen.add(id);
  return graph.getModuleInfo(id).importers.some((importer) => isInCore(importer, graph, seen));
}

export default {
  input: Object.fromEntries([...ENTRIES, ...LOADED_LATER].map((name) => [name, `${MODULES}/${name}.js`])),
  plugins: [{ name: 'resolve', resolveId }],
  output: {
    dir: 'dist',
    banner,
    format: 'cjs',
    exports: 'named',
    esModule: true,
    freeze: false,
    // Node finds the names for `import` by reading the file, and does not recognise an arrow function as a getter.
    generatedCode: { constBindings: true, objectShorthand: true, symbols: false },
    hoistTransitiveImports: false,
    chunkFileNames: 'shared/[name].js',
    manualChunks: (id, graph) => (isInCore(id, graph) ? 'core' : undefined),
  },
};
