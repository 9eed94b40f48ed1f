/// <reference lib="dom" />
/** The pages put text on the screen only through these, so that text always stays text. */

const POLL_MS = 1000;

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

/** A row of a table of hosts. The tags that are not false or empty stand beside the name. */
export function hostRow(name: string, tags: unknown[], counts: number[]): HTMLElement {
  const labels = tags.filter(Boolean).map((tag) => element("span", "tag", String(tag)));
  const cells = counts.map((count) => element("td", "", whole(count)));
  return element("tr", "", element("td", "", name, ...labels), ...cells);
}

/** Shows the server's data for as long as the page is open. `ifGone` is the state without a server. */
export async function poll<Data>(show: (data: Data) => void, ifGone: string): Promise<void> {
  try {
    show(await (await fetch(`/status${location.search}`)).json());
  } catch {
    setText("state", ifGone);
  }
  setTimeout(() => poll(show, ifGone), POLL_MS);
}
