/// <reference lib="dom" />
/** The pages put text on the screen only through these, so that text always stays text. */

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

export function setText(id: string, text: string): void {
  byId(id).textContent = text;
}

export function element(
  tag: string,
  className: string,
  ...children: (Node | string)[]
): HTMLElement {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** A job without a known end has no bar. */
export function showBar(done: number, total: number): void {
  const bar = byId<HTMLProgressElement>("bar");
  bar.hidden = !(total > 0 && Number.isFinite(total));
  if (!bar.hidden) bar.value = done / total;
}

export function whole(number: number): string {
  return Math.round(number).toLocaleString("en-US");
}

export function clock(ms: number): string {
  return new Date(ms).toLocaleTimeString("en-GB");
}
