/** The text of an input file, which can be read any number of times, whatever its encoding. */
import { closeSync, createReadStream, fstatSync, openSync } from "node:fs";
import process from "node:process";
import { addAbortSignal } from "node:stream";
import { FileStorage, TemporaryFile } from "../../runtime/storage/file_storage.ts";
import { readExtent } from "../../runtime/storage/storage.ts";
import { unicodeEncodingOf } from "../../runtime/storage/text_file.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_BLOB_BYTES, MAX_ROW_BYTES } from "../../wire/limits.ts";

const CHUNK_BYTES = 64 * 1024;
/** The first bytes of files that people take for tables. */
const NOT_TEXT: [start: string, what: string][] = [
  ["PK\x03\x04", "a workbook or a zip file. Save the sheet as CSV"],
  ["\xd0\xcf\x11\xe0", "a workbook. Save the sheet as CSV"],
  ["\x1f\x8b", "compressed. Unpack it, or pipe it to --input -"],
  ["PAR1", "a Parquet file. Export it as CSV or JSON Lines"],
];
const SHOWN_AS_FILES: Record<string, string> = {
  ENOENT: "there is no such file",
  EISDIR: "it is a folder",
};

export class InputText {
  private encoding = "utf-8";

  private constructor(
    readonly name: string,
    private readonly storage: FileStorage,
    private readonly length: number,
    readonly close: () => void,
  ) {}

  /** `-` is standard input. That, like any pipe, is first copied to a temporary file. */
  static async open(
    path: string,
    say: (line: string) => void,
    signal?: AbortSignal,
  ): Promise<InputText> {
    const name = path === "-" ? "standard input" : JSON.stringify(path);
    let text: InputText | undefined;
    try {
      const fd = path === "-" ? undefined : openSync(path, "r");
      if (fd !== undefined && fstatSync(fd).isFile()) {
        text = new InputText(name, new FileStorage(fd), fstatSync(fd).size, () => closeSync(fd));
      } else {
        const pipe = fd === undefined ? process.stdin : createReadStream("", { fd });
        text = await InputText.copy(name, signal ? addAbortSignal(signal, pipe) : pipe);
      }
      text.findEncoding(say);
      return text;
    } catch (error) {
      text?.close();
      if (error instanceof JobFailedError) throw error;
      const cause = SHOWN_AS_FILES[(error as NodeJS.ErrnoException).code!] ?? messageOf(error);
      throw new JobFailedError(`Cannot read ${name}: ${cause}`, 2);
    }
  }

  private static async copy(name: string, source: AsyncIterable<Uint8Array>): Promise<InputText> {
    const file = TemporaryFile.open();
    let length = 0;
    try {
      for await (const bytes of source) {
        file.write(length, bytes);
        if ((length += bytes.length) > MAX_BLOB_BYTES) {
          throw new Error(`it has over ${MAX_BLOB_BYTES} bytes`);
        }
      }
    } catch (error) {
      file.close();
      throw error;
    }
    return new InputText(name, file, length, () => file.close());
  }

  error(line: number, cause: string): JobFailedError {
    return new JobFailedError(`Cannot read ${this.name}, line ${line}: ${cause}`, 2);
  }

  /** The text in pieces, without a byte-order mark. */
  *exactChunks(): Generator<string> {
    const decoder = new TextDecoder(this.encoding);
    for (const bytes of this.bytes()) yield decoder.decode(bytes, { stream: true });
    yield decoder.decode();
  }

  /** The same, with every line ending as "\n". */
  *chunks(): Generator<string> {
    let isAfterReturn = false;
    for (const text of this.exactChunks()) {
      yield text.slice(isAfterReturn && text[0] === "\n" ? 1 : 0).replace(/\r\n?/g, "\n");
      isAfterReturn = text.endsWith("\r");
    }
  }

  /** Each line with its number. An empty last line is not one. */
  *lines(): Generator<[text: string, line: number]> {
    let [rest, line] = ["", 1];
    for (const chunk of this.chunks()) {
      const pieces = chunk.split("\n");
      pieces[0] = rest + pieces[0];
      rest = pieces.pop()!;
      for (const text of pieces) yield [text, line++];
      if (rest.length > MAX_ROW_BYTES) {
        throw this.error(line, `it is longer than ${MAX_ROW_BYTES} bytes`);
      }
    }
    if (rest !== "") yield [rest, line];
  }

  /** At least the first `length` characters, if there are as many. */
  head(length: number): string {
    let text = "";
    for (const chunk of this.chunks()) if ((text += chunk).length >= length) break;
    return text;
  }

  private *bytes(): Generator<Uint8Array> {
    for (let offset = 0; offset < this.length; offset += CHUNK_BYTES) {
      yield readExtent(this.storage, {
        offset,
        length: Math.min(CHUNK_BYTES, this.length - offset),
      });
    }
  }

  /** Text that is neither UTF-16 nor UTF-8 is taken for Windows-1252, unless part of it is UTF-8. */
  private findEncoding(say: (line: string) => void): void {
    const start = readExtent(this.storage, { offset: 0, length: Math.min(4, this.length) });
    const [, what] = NOT_TEXT.find(([bytes]) => String.fromCharCode(...start).startsWith(bytes)) ??
      [];
    if (what !== undefined) throw new Error(`it is ${what}`);
    this.encoding = unicodeEncodingOf(start);
    if (this.encoding !== "utf-8" || this.isUtf8()) return;
    let [validLine, invalidLine] = [0, 0];
    for (const [text, line] of this.lines()) {
      if (text.includes("\ufffd")) invalidLine ||= line;
      else if (/\P{ASCII}/u.test(text)) validLine ||= line;
    }
    if (validLine > 0) {
      throw this.error(
        invalidLine,
        `it is not UTF-8, but line ${validLine} is. Save the whole file as UTF-8`,
      );
    }
    this.encoding = "windows-1252";
    say(`${this.name} is not UTF-8 at line ${invalidLine}, so it is read as Windows-1252`);
  }

  private isUtf8(): boolean {
    const decoder = new TextDecoder("utf-8", { fatal: true });
    try {
      for (const bytes of this.bytes()) decoder.decode(bytes, { stream: true });
      decoder.decode();
      return true;
    } catch {
      return false;
    }
  }
}
