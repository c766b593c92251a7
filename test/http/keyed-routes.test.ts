import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { startDashboard, type HttpService } from '../../src/dashboard/index.js';
import { Order } from './agents.js';
import { ask, type Ask } from './support.js';

describe('the HTTP routes for keyed agents and jobs', () => {
  let cluster: TestCluster;
  let http: HttpService;
  const get = (path: string, options?: Ask) => ask(http.url, `/v1/agents${path}`, options);
  const post = (path: string, body: unknown = '', options?: Ask) => get(path, { body, ...options });
  const codeOf = ({ status, json }) => `${status} ${json.error.code}`;

  async function begin(key: string): Promise<string> {
    const { status, json } = await post(`/Order%2F${key}/begin/place?start=true`);
    expect(status).to.equal(202);
    return `/Order%2F${key}/jobs/${json.id}`;
  }

  /** Resolves once the headers have come, with the means to read one event after another. */
  async function listen(path: string, lastId?: string) {
    const headers = lastId === undefined ? {} : { 'last-event-id': lastId };
    const response = await fetch(`${http.url}/v1/agents${path}`, { headers });
    expect(response.headers.get('content-type')).to.match(/^text\/event-stream/);
    const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
    let text = '';
    async function next() {
      while (!text.includes('\n\n')) {
        const { done, value } = await reader.read();
        if (done) return undefined;
        text += value;
      }
      const [block] = text.split('\n\n', 1);
      text = text.slice(block.length + 2);
      const fields = Object.fromEntries(block.split('\n').map((line) => line.split(/: (.*)/, 2)));
      return { ...fields, ...(fields.data && { data: JSON.parse(fields.data) }) };
    }
    return { next, hangUp: () => reader.cancel() };
  }

  before(async () => {
    cluster = await TestCluster.start({ agents: [Order], ephemeral: true });
    http = await startDashboard({ client: cluster.client, listen: '127.0.0.1:0' });
  });
  after(async () => {
    await http?.close();
    await cluster?.stop();
  });

  it('starts a keyed agent only when asked to', async () => {
    const note = (name: string, query = '') => post(`/${name}/call/note${query}`, { args: [1] });
    expect((await note('Order%2Fa%2Fb', '?start=true')).json).to.deep.equal({ result: 1 });
    expect((await note('Order%2Fa%2Fb')).json).to.deep.equal({ result: 2 });
    expect(codeOf(await note('Order%2Ftypo'))).to.equal('404 UNKNOWN_AGENT');
    expect((await note('Order/a')).json.error.message).to.include('%2F');
    expect(codeOf(await note('Ordre%2Fa', '?start=true'))).to.equal('404 UNKNOWN_TYPE');
    expect(codeOf(await note('plain', '?start=true'))).to.equal('400 INVALID_ARGUMENT');
    expect(codeOf(await note('Order%2Fa', '?start=yes'))).to.equal('400 INVALID_ARGUMENT');
  });

  it('lists by prefix and labels, a page at a time', async () => {
    for (const key of ['l1', 'l2', 'l3', 'l4'])
      await cluster.client.task(Order, key).call.label({ sum: key === 'l2' ? '' : '1=1' });
    const query = '?type=Order&prefix=l&label=sum=1%3D1&limit=2';
    const first = (await get(query)).json;
    expect([first.agents.map(({ key }) => key), first.next]).to.deep.equal([['l1', 'l3'], 'l3']);
    expect((await get(`${query}&after=l3`)).json).to.deep.equal({
      agents: [{ name: 'Order/l4', type: 'Order', key: 'l4', labels: { sum: '1=1' } }],
    });
    for (const bad of ['', 'limit=0', 'labels=a=b', 'label=a', 'label=a=1&label=a=2'])
      expect(codeOf(await get(bad && `?type=Order&${bad}`))).to.equal('400 INVALID_ARGUMENT');
  });

  it("streams a job's output, and resumes it after a takeover", async () => {
    const job = await begin('stream');
    const first = await listen(`${job}/output`);
    expect(await first.next()).to.deep.equal({ id: '0' });
    const value = { $darx: 'Set', value: ['reserved'] };
    expect(await first.next()).to.deep.equal({ id: '1', data: { serial: 1, value } });
    await first.hangUp();
    await cluster.until(async () => (await get(job)).json.state === 'waiting');

    const second = await listen(`${job}/output?after=0`, '1');
    const { leader } = await cluster.client.findTask('Order/stream').status();
    await cluster.crash(leader);
    expect((await post('/Order%2Fstream/signal/paid', { value: 30 })).status).to.equal(202);
    for (const event of [
      { id: '1' },
      { id: '2', data: { serial: 2, value: 'paid' } },
      { event: 'end', id: 'end', data: { state: 'done', result: 30 } },
      undefined,
    ])
      expect(await second.next()).to.deep.equal(event);
    const again = await get(`${job}/output`, { headers: { 'last-event-id': 'end' } });
    expect(again.status).to.equal(204);
    expect((await get(`${job}/result`)).json).to.deep.equal({ result: 30 });
    await cluster.heal();
  });

  it('says how a job has failed, or that it was cancelled', async () => {
    const [failed, cancelled] = [await begin('fails'), await begin('cancelled')];
    await post('/Order%2Ffails/signal/paid', { value: 0 });
    expect(codeOf(await get(`${failed}/result`))).to.equal('422 HANDLER_ERROR');
    expect((await get(`${failed}/output`)).text).to.match(/"state":"failed".*"name":"RangeError"/);
    expect(codeOf(await get(`${cancelled}/result?timeoutMs=20`))).to.equal('504 TIMEOUT');
    expect((await post(`${cancelled}/cancel`)).status).to.equal(202);
    expect((await get(`${cancelled}/output`)).text).to.match(/"cancelled".*"code":"CANCELLED"/);
  });

  it('gives a repeated begin the same job', async () => {
    const options = { headers: { 'idempotency-key': 'once' } };
    const once = async () => (await post('/Order%2Fonce/begin/place?start=true', '', options)).json;
    expect(await once()).to.have.property('id', (await once()).id);
  });

  it('refuses a stream that cannot begin, with a status', async () => {
    const job = await begin('refused');
    expect(codeOf(await get('/Order%2Frefused/jobs/none/output'))).to.equal('404 UNKNOWN_JOB');
    expect(codeOf(await get('/Order%2Fnobody/events'))).to.equal('404 UNKNOWN_AGENT');
    expect(codeOf(await get(`${job}/output?after=-1`))).to.equal('400 INVALID_ARGUMENT');
    expect(codeOf(await post('/Order%2Frefused/begin/then'))).to.equal('404 UNKNOWN_HANDLER');
    expect((await get(`${job}/output`, { method: 'HEAD' })).status).to.equal(200);
  });

  it('streams events, misses none while the reader is away, and ends with the agent', async () => {
    const order = cluster.client.task(Order, 'events');
    await order.call.note('before');
    const first = await listen('/Order%2Fevents/events');
    const { id } = await first.next();
    await first.hangUp();
    await order.call.note('two\n\nlines');
    const second = await listen('/Order%2Fevents/events', id);
    expect(await second.next()).to.deep.equal({ id: '1' });
    const data = { serial: 2, event: 'two\n\nlines' };
    expect(await second.next()).to.deep.equal({ id: '2', data });

    await begin('events');
    expect((await post('/Order%2Fevents/terminate', { force: true })).status).to.equal(200);
    const last = await second.next();
    expect([last.event, last.data.error.code]).to.deep.equal(['failure', 'UNKNOWN_AGENT']);
    expect(await second.next()).to.equal(undefined);
  });
});
