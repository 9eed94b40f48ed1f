/**
 * Decides when a pool's node no longer needs a connection, as a state machine without I/O.
 *
 * A connection is closed only if both ends find it idle. Each end says so once, and the end that
 * hears it while it finds the connection idle too closes it. So neither takes the close for a sign
 * of death. Nothing is lost if traffic resumes just then, since a link outlives its connections.
 */
import type { NodeId } from "../wire/ids.ts";
import { IDLE_CONNECTION_MS } from "../wire/limits.ts";

interface Use {
  neededUntilMs: number;
  /** Whether this end has said that it is idle, and has not used it since. */
  isOffered: boolean;
}

export class IdleConnections {
  private readonly uses = new Map<NodeId, Use>();
  private nowMs = 0;

  opened(node: NodeId): void {
    if (!this.uses.has(node)) this.uses.set(node, { neededUntilMs: 0, isOffered: false });
    this.use(node);
  }

  /** Returns whether the connection was idle, so that its close was to be expected. */
  closed(node: NodeId): boolean {
    const isOffered = this.uses.get(node)?.isOffered === true;
    this.uses.delete(node);
    return isOffered;
  }

  /** Keeps a connection for at least `forMs` more. */
  use(node: NodeId, forMs = IDLE_CONNECTION_MS): void {
    const use = this.uses.get(node);
    if (use === undefined) return;
    use.neededUntilMs = Math.max(use.neededUntilMs, this.nowMs + forMs);
    use.isOffered = false;
  }

  /** Lets time pass. Returns the connections that have become idle, whose other ends must be told. */
  tick(elapsedMs: number): NodeId[] {
    this.nowMs += elapsedMs;
    return [...this.uses].filter(([node, { isOffered }]) => !isOffered && this.offer(node))
      .map(([node]) => node);
  }

  /** Returns whether this end is willing to close the connection, and if so expects the close. */
  offer(node: NodeId): boolean {
    const use = this.uses.get(node);
    if (use === undefined) return false;
    return use.isOffered = this.nowMs > use.neededUntilMs;
  }
}
