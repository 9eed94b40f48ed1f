/** The members of a communicator that share this rank's node, and their block. */
import type { SharedMemory } from "../../transport/endpoint.ts";
import type { ActorId } from "../../wire/ids.ts";
import { CALLS_BEFORE_BLOCK, MAX_DIRECT_MEMBERS } from "../../wire/limits.ts";
import { Block, blockLayout } from "./block.ts";

export interface LocalGroupSetup {
  memory: SharedMemory;
  context: number;
  /** The members in this node, in order, and their actors. */
  members: readonly number[];
  actors: readonly ActorId[];
  me: number;
  /** Whether they are all the members there are. */
  isWhole: boolean;
  /** How many calls this member has begun. */
  count(): number;
}

export class LocalGroup {
  readonly memory: SharedMemory;
  readonly members: readonly number[];
  readonly isWhole: boolean;
  /** Whether each member reads the parts of all. Otherwise the first does, and posts the result. */
  readonly isDirect: boolean;
  block: Block | undefined = undefined;

  private calls = 0;

  constructor(private readonly setup: LocalGroupSetup) {
    this.memory = setup.memory;
    this.members = setup.members;
    this.isWhole = setup.isWhole;
    this.isDirect = setup.isWhole && setup.members.length <= MAX_DIRECT_MEMBERS;
  }

  /** The block, if this call uses it. A communicator asks for one once it has been used a little. */
  blockFor(seq: number): Block | undefined {
    if (this.block !== undefined) return this.block.isUsedFor(seq) ? this.block : undefined;
    if (++this.calls === CALLS_BEFORE_BLOCK) this.request();
    return undefined;
  }

  readonly wake = (index: number): void => this.memory.wake(this.setup.actors[index]);

  private request(): void {
    const { memory, context, members, me, isWhole, count } = this.setup;
    const { length: size } = members;
    memory.requestBlock(context, size, blockLayout(size, isWhole).end, (buffer, bytes) => {
      this.block = new Block(buffer, bytes, size, members.indexOf(me));
      this.block.attach(count());
    });
  }
}
