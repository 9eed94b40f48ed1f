/** Puts the C functions of an error's stack into words. */
import { originalPositionFor, TraceMap } from "@jridgewell/trace-mapping";

const FRAMES_SHOWN = 8;
const LONGEST_NAME = 80;
/** How the engine writes a frame of WebAssembly: its function, its module's name, and its offset. */
const FRAME =
  /^\s*at (?:(.*) \()?wasm:\/\/wasm\/(?:(.*)-)?[0-9a-f]+:(?:.*:0x([0-9a-f]+)|1:(\d+))\)?$/;
/** The functions of stubs.c and of the C library that only lead to others. */
const PLUMBING = /^(skein_|_start$|__main_void$|__wasm_call_ctors$|__wasi_|_Exit$)/;
const MAIN = /^(__original_main|__main_argc_argv)$/;

export class StackTracer {
  private map: TraceMap | undefined;

  /** `lines` is the source map in the module's label. */
  constructor(private readonly lines: string | undefined) {}

  /** Such as `in MPI_Recv, from swap (heat.c:12), from main (heat.c:40)`. Empty without frames. */
  describe(error: unknown): string {
    const frames = String((error as Error)?.stack).split("\n").flatMap((line) => this.frame(line));
    const more = frames.length > FRAMES_SHOWN ? ["…"] : [];
    return frames.length === 0
      ? ""
      : `in ${[...frames.slice(0, FRAMES_SHOWN), ...more].join(", from ")}`;
  }

  private frame(line: string): string[] {
    const match = FRAME.exec(line);
    if (match === null) return [];
    const [, written = "a function without a name", module, hex, column] = match;
    const escaped = written.startsWith(`${module}.`) ? written.slice(module.length + 1) : written;
    // Binaryen writes some characters of C++ names as codes.
    const full = escaped.replace(
      /\\([0-9a-f]{2})/g,
      (_, code) => String.fromCharCode(parseInt(code, 16)),
    )
      .replace(MAIN, "main").replace(/^P(?=MPIX?_)/, "")
      .replace(/^signature_mismatch:(.*)/, "a call of $1 with other types than it has");
    if (PLUMBING.test(full)) return [];
    // The name of a C++ template can fill a screen.
    const name = full.length > LONGEST_NAME ? `${full.slice(0, LONGEST_NAME)}…` : full;
    if (this.lines === undefined) return [name];
    const offset = hex === undefined ? Number(column) - 1 : parseInt(hex, 16);
    const place = originalPositionFor(this.map ??= new TraceMap(this.lines), {
      line: 1,
      column: offset,
    });
    return [place.source ? `${name} (${place.source}:${place.line})` : name];
  }
}
