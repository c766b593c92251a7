/**
 * The descriptors that reflection gives out.
 *
 * Those of @grpc/proto-loader are not what protoc would write, and strict tools refuse them. It makes
 * one file of each package, under a name of its own and with no imports. Its references are relative,
 * its map entries lack the suffix "Entry", and the fields of Google's types are in camel case.
 */
import type { PackageDefinition } from '@grpc/proto-loader';
import { loadPackage } from '../base/package-files.js';

type Descriptors = typeof import('protobufjs/ext/descriptor.js');

interface Field {
  name: string;
  jsonName?: string;
  typeName?: string;
  options?: object | null;
}

interface Message {
  name: string;
  field: Field[];
  nestedType: Message[];
  enumType: { name: string }[];
  options?: { mapEntry?: boolean } | null;
}

interface File {
  name: string;
  package: string;
  dependency: string[];
  messageType: Message[];
  enumType: { name: string }[];
}

/** A .proto file that imports nothing, or only Google's `Value`. */
export interface ProtoFile {
  /** As another file would import it. */
  name: string;
  path: string;
}

const STRUCT = { package: 'google.protobuf', name: 'google/protobuf/struct.proto' };

/** In the form that @grpc/reflection takes. */
export function describeFiles(protos: ProtoFile[]): PackageDefinition {
  const { loadSync } = loadPackage<typeof import('@grpc/proto-loader')>('@grpc/proto-loader');
  const { FileDescriptorProto } = loadPackage<Descriptors>('protobufjs/ext/descriptor.js');
  const fileDescriptorProtos = protos.flatMap(({ name, path }) => {
    const loaded = Object.values(loadSync(path)).find(({ format }) => typeof format === 'string');
    const files = (loaded!.fileDescriptorProtos as Buffer[]).map(
      (bytes) => FileDescriptorProto.decode(bytes) as unknown as File,
    );
    mend(files, name);
    return files.map((file) => FileDescriptorProto.encode(file).finish());
  });
  return { all: { fileDescriptorProtos } } as unknown as PackageDefinition;
}

function mend(files: File[], name: string): void {
  /** By full name. */
  const fileOfType = new Map<string, File>();
  const fields: { field: Field; scope: string; file: File }[] = [];

  function collect(file: File, scope: string, messages: Message[], enums: { name: string }[]) {
    for (const type of [...messages, ...enums]) fileOfType.set(`${scope}.${type.name}`, file);
    for (const message of messages) {
      const inner = `${scope}.${message.name}`;
      nameMapEntries(message);
      fields.push(...message.field.map((field) => ({ field, scope: inner, file })));
      collect(file, inner, message.nestedType, message.enumType);
    }
  }

  for (const file of files) {
    file.name = file.package === STRUCT.package ? STRUCT.name : name;
    collect(file, `.${file.package}`, file.messageType, file.enumType);
  }
  for (const { field, scope, file } of fields) {
    field.jsonName = field.name;
    field.name = field.name.replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`);
    // Ours have none, and the loader gives `packed` even to fields that cannot have it.
    field.options = null;
    if (!field.typeName) continue;
    field.typeName = resolve(field.typeName, scope, fileOfType);
    const other = fileOfType.get(field.typeName)!;
    if (other !== file) file.dependency = [...new Set([...file.dependency, other.name])];
  }
}

function nameMapEntries({ field: fields, nestedType }: Message): void {
  for (const entry of nestedType.filter(({ options }) => options?.mapEntry)) {
    const field = fields.find(({ typeName }) => typeName === entry.name)!;
    field.typeName = entry.name = `${field.name[0]!.toUpperCase()}${field.name.slice(1)}Entry`;
  }
}

/** As protoc looks for a type: from the innermost scope outwards. */
function resolve(reference: string, scope: string, types: Map<string, File>): string {
  const name = `${scope}.${reference}`;
  if (types.has(name) || scope === '') return name;
  return resolve(reference, scope.slice(0, scope.lastIndexOf('.')), types);
}
