import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { buddiesIn } from "./buddy_placement.ts";
import { join, split } from "./reed_solomon.ts";
import type { CheckpointId, CheckpointStore, Recovered } from "./store.ts";

/**
 * A piece of one rank's (the owner's) part of a checkpoint. Any `k` distinct pieces restore the
 * part. With k = 1 a piece is a whole copy.
 */
interface Piece {
  owner: number;
  k: number;
  index: number;
}

/** A piece to send from one rank to another. */
interface Move extends Piece {
  from: number;
  to: number;
}

/** More pieces would save little memory, and each costs a message. */
const MAX_DATA_PIECES = 8;

const keyOf = ({ owner, k, index }: Piece): string => `${owner} ${k} ${index}`;
const whole = (owner: number): Piece => ({ owner, k: 1, index: 0 });

/**
 * Keeps each rank's part in that rank's memory, and as copies or Reed–Solomon pieces on its
 * buddies. Nothing is dropped until `commit` or `prune`, so a failure during a save or a recovery
 * loses nothing.
 */
export class MemoryStore implements CheckpointStore {
  /** The pieces that this rank holds, by the checkpoint's number and then by `keyOf`. */
  private readonly byCheckpoint = new Map<number, Map<string, [Piece, Uint8Array]>>();
  /** The pieces that this rank must keep after the last `recover`. `prune` drops the rest. */
  private wanted: { number: number; keys: Set<string> } | undefined;
  private readonly plans = new WeakMap<Epoch, Move[]>();

  constructor(private readonly losses: number, private readonly isCoded: boolean) {}

  async save(epoch: Epoch, number: number, part: Uint8Array): Promise<void> {
    if (!this.plans.has(epoch)) this.plans.set(epoch, this.placement(epoch, epoch.livingIds));
    this.byCheckpoint.delete(number);
    this.put(number, whole(epoch.ids[epoch.rank]), part);
    await this.move(epoch, number, this.plans.get(epoch)!);
  }

  commit(_: Epoch, number: number): void {
    for (const older of this.byCheckpoint.keys()) {
      if (older < number) this.byCheckpoint.delete(older);
    }
  }

  /**
   * The ranks list their pieces, and send enough of each part to the rank that takes it over
   * (`Epoch.adopterOf`). Then they spread the parts again, so that the store tolerates as many
   * losses as before.
   */
  async recover(epoch: Epoch, newest: CheckpointId | undefined): Promise<Recovered | undefined> {
    this.wanted = undefined;
    if (newest === undefined) return undefined;
    const { number, owners } = newest;
    const pieces = this.pieces(number);
    const held = await epoch.control.allgather([...pieces.values()].map(([piece]) => piece));
    const available = held.flatMap((list = [], from) => list.map((piece) => ({ ...piece, from })));
    const byOwner = Map.groupBy(available, ({ owner }) => owner);
    const sources = owners.map((owner) =>
      fewestMoves(byOwner.get(owner) ?? [], epoch.adopterOf(owner))
    );
    const lost = owners.filter((_, at) => sources[at] === undefined);
    if (lost.length > 0) {
      throw new SkeinError(
        "DATA_LOST",
        `Checkpoint ${number} of ${nameRanks(lost)} is lost: so are the nodes that kept it. ` +
          `The store bears the loss of ${this.losses} at once. Give it more, or use a directory`,
      );
    }
    const fetches = sources.flatMap((moves) => moves!).filter(({ from, to }) => from !== to);
    await this.move(epoch, number, fetches);
    const parts = new Map<number, Uint8Array>();
    for (const [at, owner] of owners.entries()) {
      const [{ to, k }] = sources[at]!;
      if (to !== epoch.rank) continue;
      const found = new Map(sources[at]!.map((one) => [one.index, pieces.get(keyOf(one))![1]]));
      parts.set(owner, k === 1 ? found.get(0)! : join(found));
      this.put(number, whole(owner), parts.get(owner)!);
    }
    const plan = this.placement(epoch, owners);
    const there = new Set(available.map((piece) => `${piece.from} ${keyOf(piece)}`));
    await this.move(epoch, number, plan.filter((move) => !there.has(`${move.to} ${keyOf(move)}`)));
    const kept = [...[...parts.keys()].map(whole), ...plan.filter(({ to }) => to === epoch.rank)];
    this.wanted = { number, keys: new Set(kept.map(keyOf)) };
    return { number, owners, parts };
  }

  prune(): void {
    const { number, keys } = this.wanted ?? {};
    for (const [other, pieces] of this.byCheckpoint) {
      if (other !== number) this.byCheckpoint.delete(other);
      else for (const key of pieces.keys()) if (!keys!.has(key)) pieces.delete(key);
    }
  }

  discard(): void {
    this.byCheckpoint.clear();
  }

  /**
   * Which pieces go to which buddies. Pieces are needed only if the node that holds the whole part
   * is lost, which leaves at most losses − 1 buddies to be lost. So k + losses − 1 pieces are
   * enough.
   */
  private placement(epoch: Epoch, owners: number[]): Move[] {
    const buddiesOf = buddiesIn(epoch);
    const most = (this.isCoded ? MAX_DATA_PIECES : 1) + this.losses - 1;
    return owners.flatMap((owner) => {
      const from = epoch.adopterOf(owner);
      const buddies = buddiesOf(from, most);
      const k = Math.max(1, buddies.length - this.losses + 1);
      return buddies.map((to, at) => ({ owner, k, index: k === 1 ? 0 : at, from, to }));
    });
  }

  /**
   * Sends and receives pieces. All ranks have the same list, so order alone identifies a message.
   */
  private async move({ control, rank }: Epoch, number: number, moves: Move[]): Promise<void> {
    const pieces = this.pieces(number);
    const coded = new Map<number, Uint8Array[]>();
    const bytesOf = (piece: Piece): Uint8Array => {
      const { owner, k, index } = piece;
      if (pieces.has(keyOf(piece))) return pieces.get(keyOf(piece))![1];
      const [, part] = pieces.get(keyOf(whole(owner)))!;
      if (!coded.has(owner)) coded.set(owner, split(part, k, k + this.losses - 1));
      return coded.get(owner)![index];
    };
    await Promise.all(moves.flatMap(({ from, to, ...piece }) => {
      if (from === rank) return control.send(bytesOf(piece), { dest: to });
      if (to !== rank) return [];
      return control.recv<Uint8Array>({ source: from })
        .then(({ data }) => void pieces.set(keyOf(piece), [piece, data]));
    }));
  }

  private put(number: number, piece: Piece, bytes: Uint8Array): void {
    this.pieces(number).set(keyOf(piece), [piece, bytes]);
  }

  private pieces(number: number): Map<string, [Piece, Uint8Array]> {
    if (!this.byCheckpoint.has(number)) this.byCheckpoint.set(number, new Map());
    return this.byCheckpoint.get(number)!;
  }
}

/** The fewest moves that let rank `to` restore an owner's part, if enough pieces are available. */
function fewestMoves(available: (Piece & { from: number })[], to: number): Move[] | undefined {
  const ownLast = available.toSorted((a, b) => Number(a.from === to) - Number(b.from === to));
  for (const [k, found] of [...Map.groupBy(ownLast, ({ k }) => k)].sort(([a], [b]) => a - b)) {
    const distinct = [...new Map(found.map((piece) => [piece.index, piece])).values()];
    if (distinct.length >= k) return distinct.slice(0, k).map((piece) => ({ ...piece, to }));
  }
  return undefined;
}
