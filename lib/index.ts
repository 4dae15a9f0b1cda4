import * as widetcp from './public';

export * from './public';
// The default export is a module and not an object, so that `net.Socket` is also a type after `import net from
// 'widetcp'`.
export default widetcp;
