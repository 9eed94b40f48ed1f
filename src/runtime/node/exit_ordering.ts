import { keyOf, type Notice } from "../../ft/notices.ts";
import { type NodeId, nodeOf } from "../../wire/ids.ts";

export type ExitNotice = Extract<Notice, { type: "died" | "returned" }>;

/**
 * Keeps event of an actor's end from overtaking the actor's last frames. Where those were still
 * under way, its node sends a marker behind them, and the notice is held until that arrives.
 */
export class ExitOrdering {
  private held: ExitNotice[] = [];
  private readonly markers = new Set<string>();

  constructor(
    private readonly self: NodeId,
    private readonly release: (ending: ExitNotice) => void,
  ) {}

  add(ending: ExitNotice): void {
    this.held.push(ending);
    this.review();
  }

  marker(key: string): void {
    this.markers.add(key);
    this.review();
  }

  /** What a dead node still had to deliver is lost, so its actors have simply died. */
  forget(node: NodeId): void {
    this.held = this.held.filter((ending) => nodeOf(ending.actors[0]) !== node);
    this.review();
  }

  private review(): void {
    const ready: ExitNotice[] = [];
    let holdsDeath = false;
    this.held = this.held.filter((ending) => {
      // A return may be the consequence of a death, and must not be the first that is heard of it.
      const waits = (ending.type === "returned" && holdsDeath) ||
        (ending.behind.includes(this.self) && !this.markers.delete(keyOf(ending)));
      if (!waits) ready.push(ending);
      holdsDeath ||= waits && ending.type === "died";
      return waits;
    });
    ready.forEach(this.release);
  }
}
