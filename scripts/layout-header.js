// Writes the enums of lib/engine/layout.ts as a C++ header, so that both languages share one layout.
const fs = require('node:fs');
const path = require('node:path');

const source = fs.readFileSync(path.join(__dirname, '../lib/engine/layout.ts'), 'utf8');
const enums = [...source.replace(/\/\*.*?\*\/|\/\/[^\n]*/gs, '').matchAll(/enum (\w+) \{(.*?)\}/gs)].map(
  ([, name, members]) => `namespace ${name} { enum : int {${members.replaceAll('.', '::')}}; }`,
);

const target = process.argv[2];
fs.mkdirSync(path.dirname(target), { recursive: true });
fs.writeFileSync(target, `#pragma once\nnamespace widetcp {\n${enums.join('\n')}\n}\n`);
