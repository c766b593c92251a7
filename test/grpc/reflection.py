"""Compares the descriptors that reflection gave, in a file, with those that protoc makes."""
import sys

from google.protobuf import descriptor_pb2, descriptor_pool, struct_pb2
from darx.v1 import agents_pb2, transport_pb2


def essence(file):
    """Without what tools do not depend on: the order of nested types, options and JSON names."""

    def strip(message):
        message.nested_type.sort(key=lambda nested: nested.name)
        for field in message.field:
            field.ClearField("json_name")
        for nested in message.nested_type:
            strip(nested)

    file.ClearField("options")
    file.message_type.sort(key=lambda message: message.name)
    for message in file.message_type:
        strip(message)
    for method in [method for service in file.service for method in service.method]:
        method.ClearField("options")
        for flag in ("client_streaming", "server_streaming"):
            setattr(method, flag, getattr(method, flag))
    return file


with open(sys.argv[1], "rb") as source:
    reflected = descriptor_pb2.FileDescriptorSet.FromString(source.read()).file
pool = descriptor_pool.DescriptorPool()
for file in reflected:
    pool.Add(file)
    print(pool.FindFileByName(file.name).name)
for module in (struct_pb2, agents_pb2, transport_pb2):
    compiled = descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    [file] = [file for file in reflected if file.name == compiled.name]
    assert essence(file) == essence(compiled), f"{file}\n!=\n{compiled}"
