import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { buddiesIn } from "./buddy_placement.ts";
import { PartBuffers } from "./part_buffers.ts";
import { join, split } from "./reed_solomon.ts";
import type { CheckpointId, CheckpointStore, Recovered, Round } from "./store.ts";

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

  constructor(
    private readonly losses: number,
    private readonly isCoded: boolean,
    private readonly buffers = new PartBuffers(),
  ) {}

  async save(epoch: Epoch, number: number, part: Uint8Array, { leavers }: Round): Promise<void> {
    if (!this.plans.has(epoch)) this.plans.set(epoch, this.placement(epoch, epoch.livingIds));
    const plan = leavers ? this.placement(epoch, epoch.livingIds, leavers) : this.plans.get(epoch)!;
    this.drop((other) => other === number);
    this.putWhole(number, epoch.ids[epoch.rank], part);
    await this.move(epoch, number, plan);
  }

  commit(_: Epoch, number: number): void {
    this.drop((older) => older < number);
  }

  /** The whole parts of a checkpoint that this rank holds, by their owners. */
  wholeParts(number: number): [owner: number, bytes: Uint8Array][] {
    const pieces = [...this.byCheckpoint.get(number)?.values() ?? []];
    return pieces.flatMap(([{ owner, k }, bytes]) => k === 1 ? [[owner, bytes]] : []);
  }

  putWhole(number: number, owner: number, bytes: Uint8Array): void {
    this.put(number, whole(owner), bytes);
  }

  /** Drops the pieces that `isNeedless` picks. */
  drop(isNeedless: (number: number, piece: Piece, bytes: Uint8Array) => boolean): void {
    for (const [number, pieces] of this.byCheckpoint) {
      for (const [key, [piece, bytes]] of pieces) {
        if (!isNeedless(number, piece, bytes)) continue;
        pieces.delete(key);
        this.buffers.release(bytes);
      }
      if (pieces.size === 0) this.byCheckpoint.delete(number);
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
      this.putWhole(number, owner, parts.get(owner)!);
    }
    const plan = this.placement(epoch, owners);
    const there = new Set(available.map((piece) => `${piece.from} ${keyOf(piece)}`));
    await this.move(epoch, number, plan.filter((move) => !there.has(`${move.to} ${keyOf(move)}`)));
    const kept = [...[...parts.keys()].map(whole), ...plan.filter(({ to }) => to === epoch.rank)];
    this.wanted = { number, keys: new Set(kept.map(keyOf)) };
    return { ...newest, parts };
  }

  prune(): void {
    const { number, keys } = this.wanted ?? {};
    this.drop((other, piece) => other !== number || !keys!.has(keyOf(piece)));
  }

  discard(): void {
    this.drop(() => true);
    this.buffers.clear();
  }

  /**
   * Which pieces go to which buddies. Pieces are needed only if the node that holds the whole part
   * is lost, which leaves at most losses − 1 buddies to be lost. So k + losses − 1 pieces are
   * enough.
   */
  private placement(epoch: Epoch, owners: number[], leavers?: ReadonlySet<number>): Move[] {
    const buddiesOf = buddiesIn(epoch, leavers);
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
    const sends = moves.filter(({ from }) => from === rank)
      .map((move) => control.send(bytesOf(move), { dest: move.to }));
    const incoming = Map.groupBy(moves.filter(({ to }) => to === rank), ({ from }) => from);
    const receives = [...incoming].map(async ([source, own]) => {
      for (const { owner, k, index } of own) {
        const size = this.buffers.reuses ? (await control.probe({ source })).bytes : undefined;
        const into = size === undefined ? undefined : this.buffers.take(size);
        try {
          const { data } = await control.recv<Uint8Array>({ source, into });
          this.put(number, { owner, k, index }, data);
        } finally {
          if (into !== undefined) this.buffers.release(into);
        }
      }
    });
    await Promise.all([...sends, ...receives]);
  }

  private put(number: number, piece: Piece, bytes: Uint8Array): void {
    const [, old] = this.pieces(number).get(keyOf(piece)) ?? [];
    this.buffers.hold(bytes);
    if (old !== undefined) this.buffers.release(old);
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
