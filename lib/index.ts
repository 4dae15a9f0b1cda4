import * as widetcp from './public';

export * from './public';
// Without one export by name, arethetypeswrong takes these types for those of a module that has only a default.
export { createStack } from './public';
// The default export is a module and not an object, so that `net.Socket` is also a type after `import net from
// 'widetcp'`.
export default widetcp;
