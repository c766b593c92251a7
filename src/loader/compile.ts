/**
 * Compiles the TypeScript that jiti would get wrong. jiti reads no compiler options: it takes every
 * decorator for a legacy one, and always defines class fields. esbuild follows tsconfig.json in both.
 */
import type { TsConfigJson } from 'get-tsconfig';
import { SourceMap, type SourceMapping } from 'node:module';
import { loadPackage, requireFrom } from '../base/package-files.js';

export type CompilerOptions = TsConfigJson.CompilerOptions;

const COMMENT_LINES = /^\s*(?=\/[/*]|\*[\s/]).*?(\*\/|$)/gm;
const DECORATOR_OR_ACCESSOR = /(?<![\w$'"`])@[\p{L}_$(]|\baccessor +[\p{L}_$#]/u;
/** What esbuild's helpers for them are called. A match of the above may be in a string. */
const LOWERED = /\b__(decorateClass|decorateElement|privateAdd)\b/;

/** The options that change what a file compiles to. */
export function emitOptions(options: CompilerOptions = {}): CompilerOptions {
  const assignsByDefault = /^es(3|5|6|201\d|202[01])$/i.test(options.target ?? '');
  return {
    experimentalDecorators: options.experimentalDecorators ?? false,
    emitDecoratorMetadata: options.emitDecoratorMetadata ?? false,
    useDefineForClassFields: options.useDefineForClassFields ?? !assignsByDefault,
    verbatimModuleSyntax: options.verbatimModuleSyntax ?? false,
  };
}

/** The file as JavaScript, or undefined if jiti's own compiler will do. */
export function compile(
  source: string,
  file: string,
  options: CompilerOptions,
): string | undefined {
  const assignsFields = !options.useDefineForClassFields && /\bclass\b/.test(source);
  const mayDecorate = DECORATOR_OR_ACCESSOR.test(source.replace(COMMENT_LINES, ''));
  if (!assignsFields && !mayDecorate) return undefined;
  const { code, map } = withEsbuild(source, file, options);
  if (!assignsFields && !LOWERED.test(code)) return undefined;
  if (options.emitDecoratorMetadata && code.includes('__decorateClass')) {
    return withTypeScript(source, file, options);
  }
  return onOriginalLines(code, new SourceMap(JSON.parse(map)));
}

function withEsbuild(source: string, file: string, compilerOptions: CompilerOptions) {
  const esbuild = loadPackage<typeof import('esbuild')>('esbuild');
  try {
    return esbuild.transformSync(source, {
      loader: 'ts',
      tsconfigRaw: JSON.stringify({ compilerOptions }),
      // A class's name is its type.
      keepNames: true,
      supported: { decorators: false, 'template-literal': false },
      minifyWhitespace: true,
      legalComments: 'none',
      sourcemap: 'external',
    });
  } catch (cause) {
    const [first] = (cause as Partial<import('esbuild').TransformFailure>).errors ?? [];
    if (!first?.location) throw cause;
    const { line, column } = first.location;
    // In the form of jiti's own syntax errors.
    throw new SyntaxError(`ParseError: ${first.text}\n ${file}:${line}:${column}`, { cause });
  }
}

/** Only TypeScript's own compiler writes the metadata of decorators. */
function withTypeScript(source: string, file: string, options: CompilerOptions): string {
  let typescript: Partial<typeof import('typescript')> = {};
  try {
    typescript = requireFrom(file)('typescript');
  } catch {
    // The error below says what to do.
  }
  if (!typescript.transpileModule) {
    throw new Error(
      'emitDecoratorMetadata needs the package typescript, up to version 6. Install it, or compile the agents first.',
    );
  }
  const compilerOptions = { ...options, target: 'es2022', module: 'preserve' } as never;
  return typescript.transpileModule(source, { fileName: file, compilerOptions }).outputText;
}

/** Breaks code of one line between statements, so that stack traces show the lines of the source. */
function onOriginalLines(code: string, map: SourceMap): string {
  let line = 0;
  return code.replace(/[;{}]/g, (mark, at: number) => {
    const { generatedColumn, originalLine = 0 } = map.findEntry(0, at + 1) as SourceMapping;
    if (generatedColumn !== at + 1 || originalLine <= line) return mark;
    const breaks = '\n'.repeat(originalLine - line);
    line = originalLine;
    return mark + breaks;
  });
}
