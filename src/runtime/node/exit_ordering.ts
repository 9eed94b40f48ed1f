/**
 * Guarantees that a node hears of an actor's exit only after it has that actor's last messages.
 * Otherwise a receive could fail although its message had been sent. A pure state machine.
 *
 * Exit notices travel by gossip, and so can overtake messages, which travel on links. The exiting
 * actor's node therefore sends a marker down each link that still carries data, and lists those
 * nodes in the notice (`behind`). A listed node holds the notice until the marker arrives. Links
 * keep their order, so by then the messages have arrived too.
 */
import { keyOf, type Notice } from "../../ft/notices.ts";
import { type NodeId, nodeOf } from "../../wire/ids.ts";

export type ExitNotice = Extract<Notice, { type: "died" | "returned" }>;

export class ExitOrdering {
  private held: ExitNotice[] = [];
  private readonly markers = new Set<string>();

  constructor(
    private readonly self: NodeId,
    private readonly release: (exit: ExitNotice) => void,
  ) {}

  add(exit: ExitNotice): void {
    this.held.push(exit);
    this.review();
  }

  marker(key: string): void {
    this.markers.add(key);
    this.review();
  }

  /**
   * Drops the notices of a dead node. Their markers will never come, and its death covers its
   * actors.
   */
  forget(node: NodeId): void {
    this.held = this.held.filter((exit) => nodeOf(exit.actors[0]) !== node);
    this.review();
  }

  private review(): void {
    const ready: ExitNotice[] = [];
    let holdsDeath = false;
    this.held = this.held.filter((exit) => {
      // A rank may have returned because it saw a death. So while a notice of a death is held,
      // notices of returns are held too.
      const waits = (exit.type === "returned" && holdsDeath) ||
        (exit.behind.includes(this.self) && !this.markers.delete(keyOf(exit)));
      if (!waits) ready.push(exit);
      holdsDeath ||= waits && exit.type === "died";
      return waits;
    });
    ready.forEach(this.release);
  }
}
