/**
 * The page is drawn anew from each answer, and `show` changes only what differs, so focus, a
 * selection and a half-made click all survive. Strings only ever become text, never markup.
 */
import type { Action } from './model.js';

export type Child = Element | string | false | undefined | Child[];
type Attributes = Record<string, string | number | false | undefined>;

export function h(tag: string, attributes: Attributes = {}, ...children: Child[]): Element {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag: string, attributes: Attributes = {}, ...children: Child[]): Element {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** A button whose click the page turns into a request. */
export function actionButton(text: string, action: Action, attributes: Attributes = {}): Element {
  return h(
    'button',
    { type: 'button', 'data-action': JSON.stringify(action), ...attributes },
    text,
  );
}

/** A link that opens an agent's panel. */
export function agentLink(name: string, attributes: Attributes = {}): Element {
  const href = `#${new URLSearchParams({ agent: name })}`;
  return h('a', { href, class: 'name', title: name, ...attributes }, name);
}

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

/** Makes these the children of an element. One with a `data-key` is never reused for another. */
export function show(id: string, ...children: Child[]): void {
  patch(byId(id), [...fill(document.createElement('div'), {}, children).childNodes]);
}

function fill(element: Element, attributes: Attributes, children: Child[]): Element {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, String(value));
  }
  for (const child of children) {
    if (Array.isArray(child)) fill(element, {}, child);
    else if (child) element.append(child);
  }
  return element;
}

function identity(node: Node): string {
  return `${node.nodeName} ${node instanceof Element ? node.getAttribute('data-key') : ''}`;
}

function patch(parent: Element, wanted: ChildNode[]): void {
  const spare = new Map<string, ChildNode[]>();
  for (const node of parent.childNodes) {
    spare.set(identity(node), [...(spare.get(identity(node)) ?? []), node]);
  }
  const nodes = wanted.map((node) => update(spare.get(identity(node))?.shift(), node));
  // Removing first leaves the kept nodes where they are: to move one would drop its focus.
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, i) => {
    if (parent.childNodes[i] !== node) parent.insertBefore(node, parent.childNodes[i] ?? null);
  });
}

function update(old: ChildNode | undefined, wanted: ChildNode): ChildNode {
  if (!old) return wanted;
  if (old instanceof Element && wanted instanceof Element) {
    for (const name of old.getAttributeNames()) {
      if (!wanted.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of wanted.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    patch(old, [...wanted.childNodes]);
  } else if (old.nodeValue !== wanted.nodeValue) old.nodeValue = wanted.nodeValue;
  return old;
}
