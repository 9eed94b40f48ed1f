import { ignore } from "../../collectives/call.ts";
import { checkSame } from "../../collectives/exchange.ts";
import { barrier } from "../../collectives/shared/algorithms.ts";
import type { CallName } from "../../collectives/stamp.ts";
import { isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { bytesOf } from "../../wire/bytes.ts";
import { checkChoice, checkInteger, show, SkeinError } from "../../wire/errors.ts";
import { checkKeys } from "../options.ts";
import { never, quietly } from "../promises.ts";
import type { CollectiveRunner } from "../state/collective_runner.ts";
import type { CommState } from "../state/comm_state.ts";
import { SharedObject } from "../state/shared_object.ts";
import { type Disk, withIoError } from "./disk.ts";

/** How to open a file. */
export interface FileOptions {
  /** `"read"` (default); `"write"` creates the file if need be; `"replace"` also empties it. */
  mode?: "read" | "write" | "replace";
}

/**
 * A file that the ranks of a communicator have open together. Offsets are in bytes.
 *
 * Every call can reject with the code `IO` for an error of the disk, `RevokedError` after a revoke,
 * and `TypeError` or `RangeError` for an invalid argument. `PlainCommunicator` lists "the errors of
 * a collective".
 */
export class SharedFile extends SharedObject {
  #fd: number | undefined;
  readonly #flags: string;

  private constructor(state: CommState, readonly path: string, flags: string, fd: number) {
    super(state);
    this.#flags = flags;
    this.#fd = fd;
  }

  /** @internal */
  static open(
    collectives: CollectiveRunner,
    path: string,
    options: FileOptions,
  ): Promise<SharedFile> {
    const { disk } = collectives.state.caller.io;
    return collectives.run("openFile", async (exchange) => {
      if (typeof path !== "string") throw new TypeError(`A path must be text, not ${show(path)}`);
      checkKeys("openFile", options, ["mode"]);
      const mode = checkChoice("The mode", options.mode ?? "read", ["read", "write", "replace"]);
      await checkSame(exchange, "openFile", { mode });
      // Only one rank creates the file, so a host that does not share it fails to open it.
      if (exchange.me === 0 && mode !== "read") {
        const flags = mode === "write" ? "a" : "w";
        withIoError("create", path, () => disk.closeSync(disk.openSync(path, flags)));
      }
      await barrier(exchange);
      const flags = mode === "read" ? "r" : "r+";
      const fd = withIoError("open", path, () => disk.openSync(path, flags));
      const file = new SharedFile(collectives.state.duplicate(exchange), path, flags, fd);
      await barrier(exchange).catch((error) => {
        file.#release();
        throw error;
      });
      return file;
    }, (file) => file.#release());
  }

  /**
   * Reads from the file, and resolves to the part of `into` that was filled. Local.
   *
   * @param offset In bytes from the start of the file.
   * @param into It is filled up to its end or the file's.
   */
  readAt<T extends TypedArray>(offset: number, into: T): Promise<T> {
    return this.#independent("readAt", () => this.#read(offset, into));
  }

  /**
   * Writes to the file. Other ranks are sure to see the data after `sync`. Local.
   *
   * @param offset In bytes from the start of the file.
   */
  writeAt(offset: number, data: TypedArray): Promise<void> {
    return this.#independent("writeAt", () => void this.#transfer("write", offset, data));
  }

  /**
   * `readAt` on every rank. Collective.
   *
   * @throws The errors of a collective. If one rank's read fails, the others raise too.
   */
  readAtAll<T extends TypedArray>(offset: number, into: T): Promise<T> {
    return this.#collective("readAtAll", () => this.#read(offset, into));
  }

  /**
   * `writeAt` on every rank. Collective.
   *
   * @throws The errors of a collective. If one rank's write fails, the others raise too.
   */
  writeAtAll(offset: number, data: TypedArray): Promise<void> {
    return this.#collective("writeAtAll", () => void this.#transfer("write", offset, data));
  }

  /** The file's length in bytes. */
  getLength(): Promise<number> {
    const measure = (): number => this.#io("measure", (disk, fd) => disk.fstatSync(fd).size);
    return this.#independent("getLength", measure);
  }

  /**
   * Cuts or extends the file. Collective.
   *
   * @param length In bytes, the same on all ranks.
   * @throws The errors of a collective.
   */
  resize(length: number): Promise<void> {
    return this.collectives.run("resize", async (exchange) => {
      await checkSame(exchange, "resize", checkOffset(length));
      if (exchange.me === 0) this.#io("resize", (disk, fd) => disk.ftruncateSync(fd, length));
      await barrier(exchange);
      this.#reopen();
    });
  }

  /**
   * Puts all ranks' writes on the disk, where all ranks then see them. It succeeds on all survivors
   * or on none. Collective.
   *
   * @throws The errors of a collective.
   */
  sync(): Promise<void> {
    return this.collectives.run("sync", async (exchange) => {
      this.#io("sync", (disk, fd) => disk.fsyncSync(fd));
      await barrier(exchange);
      this.#reopen();
    }, ignore);
  }

  /**
   * Closes the file, and waits for all ranks to do so. Collective.
   *
   * @throws The errors of a collective. The file is closed on this rank even then.
   */
  close(): Promise<void> {
    if (this.#fd === undefined) return Promise.resolve();
    const closing = this.state.isRevoked
      ? Promise.resolve()
      : this.#collective("close", () => this.#closeDescriptor());
    return quietly(closing.finally(() => this.#release()));
  }

  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Runs a call that needs no other rank. */
  #independent<T>(name: string, work: () => T): Promise<T> {
    const { state } = this;
    if (state.caller.io.step?.(name)) return never();
    state.actor.endpoint.poll();
    try {
      const blocker = state.blockingError();
      if (blocker !== undefined) throw blocker;
      return Promise.resolve(work());
    } catch (error) {
      if (error instanceof SkeinError) return quietly(Promise.reject(error));
      return state.caller.misuse(error);
    }
  }

  /** Runs `work` and then a barrier, through which one rank's error reaches the others. */
  #collective<T>(name: CallName, work: () => T): Promise<T> {
    return this.collectives.run(name, async (exchange) => {
      const result = work();
      await barrier(exchange);
      return result;
    });
  }

  #read<T extends TypedArray>(offset: number, into: T): T {
    const bytes = this.#transfer("read", offset, into);
    return into.subarray(0, Math.floor(bytes / into.BYTES_PER_ELEMENT)) as T;
  }

  /** Repeats the system call until all bytes are done or the file ends. Returns how many were. */
  #transfer(action: "read" | "write", offset: number, array: TypedArray): number {
    checkOffset(offset);
    if (!isTypedArray(array)) {
      throw new TypeError(`A file is read and written with typed arrays, not ${show(array)}`);
    }
    const bytes = bytesOf(array);
    return this.#io(action, (disk, fd) => {
      let done = 0;
      while (done < bytes.length) {
        const count = disk[`${action}Sync`](fd, bytes, done, bytes.length - done, offset + done);
        if (count === 0 && action === "read") break;
        done += count;
      }
      return done;
    });
  }

  #io<T>(action: string, work: (disk: Disk, fd: number) => T): T {
    return withIoError(action, this.path, () => work(this.state.caller.io.disk, this.#fd!));
  }

  /**
   * NFS shows a host what others have written only when the file is next opened there. If the path
   * no longer leads to this file, as after it has been removed, the old descriptor stays.
   */
  #reopen(): void {
    this.#io("open", (disk, fd) => {
      let fresh: number;
      try {
        fresh = disk.openSync(this.path, this.#flags);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "ENOENT") return;
        throw error;
      }
      const isSame = disk.fstatSync(fresh).ino === disk.fstatSync(fd).ino;
      if (isSame) this.#fd = fresh;
      disk.closeSync(isSame ? fd : fresh);
    });
  }

  #closeDescriptor(): void {
    const fd = this.#fd;
    this.#fd = undefined;
    if (fd !== undefined) this.#io("close", (disk) => disk.closeSync(fd));
  }

  #release(): void {
    this.state.free();
    this.#closeDescriptor();
  }
}

function checkOffset(offset: number): number {
  return checkInteger("An offset or length", offset, 0, Number.MAX_SAFE_INTEGER);
}
