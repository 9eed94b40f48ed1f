/** The tasks of a `.py` job: each worker keeps an interpreter, which imports the job once. */
import { show } from "../../wire/errors.ts";
import type { ProgramSetup, Runner } from "../actor/runner.ts";
import { ScratchFolder } from "../commands/scratch_folder.ts";
import { numberText } from "../persistent/json_text.ts";
import { type Dialect, PersistentRunner } from "../persistent/persistent_runner.ts";
import type { Message, WorkerProcess } from "../persistent/worker_process.ts";
import type { PythonFacts } from "../protocol.ts";
import { ForeignError, HostLacks } from "../thrown.ts";
import { pack, unpack } from "./packed_values.ts";
import { errorOf, lacking, startPython } from "./start_python.ts";

// This file is also bundled for browsers, which never load it, and so it cannot import these.
const paths = globalThis.process?.getBuiltinModule("node:path");
const urls = globalThis.process?.getBuiltinModule("node:url");

/** The job is imported at once, so that a host which cannot run it takes no task. */
export async function pythonRunner(setup: ProgramSetup): Promise<Runner> {
  const dialect = new PythonWorker(setup);
  return new PersistentRunner(setup, dialect, await dialect.start());
}

class PythonWorker implements Dialect {
  /** Enough that an empty task does not wait for a round trip. */
  readonly ahead = 256;
  private readonly facts: PythonFacts;
  private readonly scratch: ScratchFolder;
  /** On the starter, the job's own file. The job then runs in the user's folder, as a module would. */
  private readonly original: string | undefined;
  private hasLookedForFiles = false;

  constructor(private readonly setup: ProgramSetup) {
    const { module, shipped, scratch } = setup;
    const { modules } = this.facts = setup.facts.python!;
    this.original = module && urls.fileURLToPath(module);
    const needed = module ? shipped.filter(({ path }) => modules.includes(path)) : shipped;
    this.scratch = new ScratchFolder(scratch, needed);
  }

  async start(): Promise<WorkerProcess> {
    const { scratch, original, facts, setup: { python, spec, host, children, warnOnce } } = this;
    scratch.clean();
    scratch.prepare();
    const copy = paths.join(scratch.path, facts.modules[0]);
    const setup = {
      path: original ?? copy,
      frozen: paths.dirname(copy),
      crashFile: paths.join(this.setup.scratch, "crash"),
      usesNumpy: facts.numpy !== undefined,
    };
    const cwd = original ? globalThis.process.cwd() : scratch.path;
    const [process, answer] = await startPython(python!, spec, setup, cwd, children);
    if ("error" in answer) {
      process.end("could not import the job");
      if (answer.lacks) throw new HostLacks(lacking(answer));
      // A cluster shows a host's reason as one line, so the traceback stays on this host.
      const { name, message, stack } = errorOf(answer);
      console.error(stack);
      throw new HostLacks(`importing it raised ${name}: ${message}${this.hintAt(name, ". ")}`);
    }
    const { numpy } = answer.value as { numpy: string | null };
    if (facts.numpy !== undefined && numpy !== null && numpy !== facts.numpy) {
      warnOnce(
        "numpy",
        `${host.name} has NumPy ${numpy}, and the job was started with ${facts.numpy}. Its tasks may give other bits`,
      );
    }
    return process;
  }

  request(place: string, input: unknown, saved?: Uint8Array): [string, ...Uint8Array[]] {
    // The items of the job's own list of tasks are kept as Python packed them.
    const isListed = input instanceof Uint8Array && !this.setup.spec.isOpen;
    const packed = isListed ? input : this.packRow(input) ?? pack(input);
    const restored = saved === undefined ? "" : `,"restored":${saved.length}`;
    const own = typeof packed === "string" ? `"input":${packed}` : `"attached":${packed.length}`;
    const attachments = [packed, saved].filter((one) => typeof one === "object");
    return [`${place},${own}${restored}}\n`, ...attachments];
  }

  valueOf(answer: Message): unknown {
    const { setup: { warnOnce }, facts: { packages } } = this;
    if (typeof answer.warning === "string") warnOnce(answer.warning, answer.warning);
    if ("error" in answer) {
      const isHostsFault = !this.original && packages.includes(answer.lacks as string);
      throw isHostsFault ? new HostLacks(lacking(answer)) : this.exceptionOf(answer);
    }
    if (!this.hasLookedForFiles) this.lookForFiles();
    return answer.bytes === undefined ? answer.value : unpack(answer.bytes);
  }

  /** In a column that has fractions, 1 is sent as 1.0, or an array made from it would cut off others. */
  private packRow(input: unknown): string | undefined {
    const { fractions } = this.setup.facts;
    if (fractions === undefined || typeof input !== "object" || input === null) return undefined;
    const fields = Object.entries(input).map(([name, cell]) => {
      const isFloat = typeof cell === "number" && fractions.includes(name);
      return [JSON.stringify(name), isFloat ? numberText(cell, true) : pack(cell)];
    });
    const isPlain = !Array.isArray(input) && fields.every(([, text]) => typeof text === "string");
    return isPlain ? `{${fields.map((field) => field.join(":")).join()}}` : undefined;
  }

  private exceptionOf(answer: Message): ForeignError {
    const error = errorOf(answer);
    error.stack += this.hintAt(error.name, "\n");
    return error;
  }

  private hintAt(exception: string, before: string): string {
    if (this.original !== undefined || !/^(FileNotFound|OS)Error$/.test(exception)) return "";
    return `${before}On this host the job has only its modules, and the files given by --file`;
  }

  private lookForFiles(): void {
    this.hasLookedForFiles = true;
    if (this.original !== undefined) return;
    const path = this.scratch.made().find((made) => !made.includes("__pycache__"));
    if (path === undefined) return;
    this.setup.warnOnce(
      "files",
      `a task has written ${
        show(path)
      } on another host, where it is not kept. Return it as a value`,
    );
  }
}
