import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { keepersIn } from "./buddy_placement.ts";
import { join, split } from "./reed_solomon.ts";
import type { Mark, Recovered, Store } from "./store.ts";

/** One of the pieces of an owner's part, any `k` of which give it back. With k = 1 it is the part. */
interface Piece {
  owner: number;
  k: number;
  index: number;
}

interface Move extends Piece {
  from: number;
  to: number;
}

/** More pieces save little more memory, and each is a message. */
const MOST_DATA_PIECES = 8;

const keyOf = ({ owner, k, index }: Piece): string => `${owner} ${k} ${index}`;
const whole = (owner: number): Piece => ({ owner, k: 1, index: 0 });

/** Keeps each rank's part whole with that rank, and in copies or coded pieces on other nodes. */
export class MemoryStore implements Store {
  /** By the checkpoint's number, and then by key. */
  private readonly shelves = new Map<number, Map<string, [Piece, Uint8Array]>>();
  private wanted: { number: number; keys: Set<string> } | undefined;
  private readonly plans = new WeakMap<Epoch, Move[]>();

  constructor(private readonly losses: number, private readonly isCoded: boolean) {}

  async save(epoch: Epoch, number: number, part: Uint8Array): Promise<void> {
    if (!this.plans.has(epoch)) this.plans.set(epoch, this.dispersal(epoch, epoch.livingIds));
    this.shelves.delete(number);
    this.put(number, whole(epoch.ids[epoch.rank]), part);
    await this.move(epoch, number, this.plans.get(epoch)!);
  }

  commit(_: Epoch, number: number): void {
    for (const older of this.shelves.keys()) if (older < number) this.shelves.delete(older);
  }

  async recover(epoch: Epoch, newest: Mark | undefined): Promise<Recovered | undefined> {
    this.wanted = undefined;
    if (newest === undefined) return undefined;
    const { number, owners } = newest;
    const shelf = this.shelf(number);
    const held = await epoch.control.allgather([...shelf.values()].map(([piece]) => piece));
    const stock = held.flatMap((pieces = [], from) => pieces.map((piece) => ({ ...piece, from })));
    const byOwner = Map.groupBy(stock, ({ owner }) => owner);
    const sources = owners.map((owner) =>
      enough(byOwner.get(owner) ?? [], epoch.custodianOf(owner))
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
      const pieces = new Map(
        sources[at]!.map((piece) => [piece.index, shelf.get(keyOf(piece))![1]]),
      );
      parts.set(owner, k === 1 ? pieces.get(0)! : join(pieces));
      this.put(number, whole(owner), parts.get(owner)!);
    }
    const plan = this.dispersal(epoch, owners);
    const there = new Set(stock.map((piece) => `${piece.from} ${keyOf(piece)}`));
    await this.move(epoch, number, plan.filter((move) => !there.has(`${move.to} ${keyOf(move)}`)));
    const kept = [...[...parts.keys()].map(whole), ...plan.filter(({ to }) => to === epoch.rank)];
    this.wanted = { number, keys: new Set(kept.map(keyOf)) };
    return { number, owners, parts };
  }

  settle(): void {
    const { number, keys } = this.wanted ?? {};
    for (const [other, shelf] of this.shelves) {
      if (other !== number) this.shelves.delete(other);
      else for (const key of shelf.keys()) if (!keys!.has(key)) shelf.delete(key);
    }
  }

  discard(): void {
    this.shelves.clear();
  }

  /** The custodian's node is one of the losses, so k + losses − 1 pieces go to others. */
  private dispersal(epoch: Epoch, owners: number[]): Move[] {
    const keepersOf = keepersIn(epoch);
    const most = (this.isCoded ? MOST_DATA_PIECES : 1) + this.losses - 1;
    return owners.flatMap((owner) => {
      const from = epoch.custodianOf(owner);
      const keepers = keepersOf(from, most);
      const k = Math.max(1, keepers.length - this.losses + 1);
      return keepers.map((to, at) => ({ owner, k, index: k === 1 ? 0 : at, from, to }));
    });
  }

  /** All ranks have the same list, so the order alone says which message is which. */
  private async move({ control, rank }: Epoch, number: number, moves: Move[]): Promise<void> {
    const shelf = this.shelf(number);
    const coded = new Map<number, Uint8Array[]>();
    const bytesOf = (piece: Piece): Uint8Array => {
      const { owner, k, index } = piece;
      if (shelf.has(keyOf(piece))) return shelf.get(keyOf(piece))![1];
      const [, part] = shelf.get(keyOf(whole(owner)))!;
      if (!coded.has(owner)) coded.set(owner, split(part, k, k + this.losses - 1));
      return coded.get(owner)![index];
    };
    await Promise.all(moves.flatMap(({ from, to, ...piece }) => {
      if (from === rank) return control.send(bytesOf(piece), { dest: to });
      if (to !== rank) return [];
      return control.recv<Uint8Array>({ source: from })
        .then(({ data }) => void shelf.set(keyOf(piece), [piece, data]));
    }));
  }

  private put(number: number, piece: Piece, bytes: Uint8Array): void {
    this.shelf(number).set(keyOf(piece), [piece, bytes]);
  }

  private shelf(number: number): Map<string, [Piece, Uint8Array]> {
    if (!this.shelves.has(number)) this.shelves.set(number, new Map());
    return this.shelves.get(number)!;
  }
}

/** The fewest moves that give `to` an owner's part, if any can. */
function enough(stock: (Piece & { from: number })[], to: number): Move[] | undefined {
  const ownLast = stock.toSorted((a, b) => Number(a.from === to) - Number(b.from === to));
  for (const [k, pieces] of [...Map.groupBy(ownLast, ({ k }) => k)].sort(([a], [b]) => a - b)) {
    const distinct = [...new Map(pieces.map((piece) => [piece.index, piece])).values()];
    if (distinct.length >= k) return distinct.slice(0, k).map((piece) => ({ ...piece, to }));
  }
  return undefined;
}
