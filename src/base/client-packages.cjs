/**
 * The packages that a client may load, each by a literal `require`, so that a bundler takes them in.
 * It sees no others, which keeps native addons and compilers out of its way. This is darx's one
 * CommonJS source, since only that can load a package both on first use and in sight of a bundler.
 */
const loaders = {
  '@grpc/grpc-js': () => require('@grpc/grpc-js'),
  '@opentelemetry/api': () => require('@opentelemetry/api'),
  'fastest-levenshtein': () => require('fastest-levenshtein'),
  msgpackr: () => require('msgpackr'),
  protobufjs: () => require('protobufjs'),
  'sorted-btree': () => require('sorted-btree'),
  winston: () => require('winston'),
};

/** False in an ES module that esbuild has bundled, unless a global `require` stands in. */
function requiresBuiltIns() {
  try {
    return Boolean(require('node:path'));
  } catch {
    return false;
  }
}

module.exports = { loaders, requiresBuiltIns };
