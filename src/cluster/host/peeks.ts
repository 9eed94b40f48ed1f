import { within } from "../../wire/deadline.ts";
import { type Details, isRequest, type Peek } from "../session.ts";
import type { Replica } from "../state/replica.ts";
import { progressOf, supervisionOf } from "../state/shares.ts";

type Letter = { id: number; peek: Peek } | { id: number; details: Details };

/** A letter may be lost, and its sender then asks again. */
const PEEK_MS = 5000;

/** Fetches a running job's progress, rows and output from the host that has them, for whoever watches. */
export class Peeks {
  private readonly waiting = new Map<number, (details: Details) => void>();
  private lastId = 0;

  /** `own` answers for this host's attempts. `changed` has the replica's letters sent. */
  constructor(
    private readonly replica: Pick<Replica<unknown>, "hosts" | "post">,
    private readonly own: (peek: Peek) => Details,
    private readonly changed: () => void,
  ) {}

  async ask(peek: Peek): Promise<Details> {
    const { live } = this.replica.hosts;
    const { host } = progressOf(live, peek.job) ?? supervisionOf(live, peek.job) ?? {};
    if (host === undefined) return {};
    const id = ++this.lastId;
    this.send(host, { id, peek });
    const details = await within(
      PEEK_MS,
      new Promise<Details>((resolve) => this.waiting.set(id, resolve)),
    );
    this.waiting.delete(id);
    return details ?? {};
  }

  receive(from: string, body: unknown): void {
    const { id, peek, details } = Object(body);
    if (isRequest({ ...peek, type: "peek" })) this.send(from, { id, details: this.own(peek) });
    else this.waiting.get(id)?.(details);
  }

  private send(to: string, letter: Letter): void {
    this.replica.post(to, letter);
    this.changed();
  }
}
