"""A Python client that knows only agents.proto, and kills leaders. Run by clients.slow.ts.

Arguments: the agent, 'own' or 'other' for whether the client talks to the server that dies,
the servers as JSON, the authority's file and the token. It prints what it saw as JSON.
"""
import json, os, signal, sys, threading, time

import grpc
from google.protobuf.json_format import MessageToDict, ParseDict
from darx.v1 import agents_pb2 as pb, agents_pb2_grpc

agent, victim, servers, authority, token = sys.argv[1:]
servers = {server["id"]: server for server in json.loads(servers)}
with open(authority, "rb") as file:
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(file.read()), grpc.access_token_call_credentials(token)
    )
stubs = {
    id: agents_pb2_grpc.AgentsStub(grpc.secure_channel(server["address"], credentials))
    for id, server in servers.items()
}
keyed = "/" in agent
seen = {"failures": []}


def call(handler, *args, key="", agent=agent):
    fields = dict(agent=agent, handler=handler, args=list(args), idempotency_key=key)
    return ParseDict(fields, pb.CallRequest())


def retried(work):
    """Runs `work` at the client's own server, and again at the spare one if that fails."""
    try:
        return work(own)
    except grpc.RpcError as error:
        seen["failures"].append(error.code().name)
        return work(spare)


def follow(open_stream, items, most):
    def read(stub):
        for item in open_stream(stub, items[-1]["serial"] if items else 0):
            items.append(dict(MessageToDict(item), serial=item.serial))
            if len(items) == most:
                return

    return in_thread(lambda: retried(read))


def in_thread(work):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, seen
        time.sleep(0.005)


first = next(iter(stubs.values()))
if not keyed:
    first.Start(pb.StartRequest(agent=agent, type="Tally"))
first.Call(call("read"))
until(lambda: sum(r.in_sync for r in first.Status(pb.StatusRequest(agent=agent)).replicants) == 3)
leader = first.Status(pb.StatusRequest(agent=agent)).leader
spare, other = [stub for id, stub in stubs.items() if id != leader]
own = stubs[leader] if victim == "own" else other

events, parts = [], []
job = own.Begin(call("draft")).job
threads = [
    follow(lambda stub, n: stub.Events(pb.EventsRequest(agent=agent, after=n)), events, 3),
    follow(lambda stub, n: stub.Output(pb.OutputRequest(agent=agent, job=job, after=n)), parts, 0),
    in_thread(lambda: seen.update(added=retried(lambda s: s.Call(call("add", 5, key="k"))).result)),
]
# The job is in mid-effect, and the call is in the mailbox behind it.
until(lambda: parts and spare.Status(pb.StatusRequest(agent=agent)).mailbox == 2)
os.kill(servers[leader]["pid"], signal.SIGKILL)

result = retried(lambda stub: stub.Attach(pb.JobRequest(agent=agent, job=job))).result
threads.pop().join()
for amount in (10, 100):
    count = spare.Call(call("add", amount)).result
for thread in threads:
    thread.join()
seen.update(added=seen["added"].number_value, count=count.number_value)
print(json.dumps(dict(seen, result=result.string_value, events=events, parts=parts)))
