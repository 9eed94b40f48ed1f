/** What a compiled program needs from the thread, or the simulator, that runs its rank. */
import type { FileAnswer, FileRequest } from "./wasi/file_requests.ts";

export interface ModuleHost {
  /** The program's name, and then its arguments. */
  args: string[];
  env: Record<string, string | undefined>;
  hostName: string;
  /** The folder in which the program starts, by the name that it has for the program. */
  folder: string;
  /** Carries out a request on this host, or on the one that has the program's folder. */
  files(request: FileRequest): FileAnswer | Promise<FileAnswer>;
  print(stream: "stdout" | "stderr", bytes: Uint8Array): void;
  /** A clock that never stands still between two readings in a loop. */
  nowMs(): number;
  sleep(ms: number): Promise<void>;
  /** Takes in the messages and notices that have arrived. */
  poll(): void;
  /** Lets the rank's other work go on, for a program that tests or probes in a loop. */
  pause(): Promise<void>;
  /** Prints a notice, unless some rank has printed the same. */
  notify(text: string): void;
}

/** How a rank's module has ended. `text` goes after the rank's name. */
export type Ending =
  /** It has left MPI in good order, so the other ranks run on whatever its status is. */
  | { type: "exited"; status: number }
  /** The other ranks see a death. */
  | { type: "died"; text: string }
  /** The whole program ends. */
  | { type: "failed"; text: string; status: number };

/** An import throws this to end the module. */
export class Exit extends Error {
  constructor(readonly ending: Ending) {
    super("The module has ended");
  }
}
